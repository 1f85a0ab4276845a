"""GPT-2 in plain JAX, with low-rank adapters, on the weights that Hugging Face publishes."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
from huggingface_hub import hf_hub_download
from safetensors.flax import load_file
from tokenizers import Tokenizer

_ADAPTED = ("c_attn", "c_proj", "c_fc")


def load(name):
    """The weights, the number of heads and the tokenizer, from a folder or from the Hub."""

    def path(file):
        return Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))

    stored = load_file(path("model.safetensors"))
    weights = {key.removeprefix("transformer."): value for key, value in stored.items()}
    heads = json.loads(path("config.json").read_text())["n_head"]
    return weights, heads, load_tokenizer(path("tokenizer.json"))


def load_tokenizer(path):
    """Since version 1 of `tokenizers`, only a compiled tokenizer encodes."""
    tokenizer = Tokenizer.from_file(str(path))
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def new_adapters(weights, rank, key):
    """Two factors for each matrix of the blocks. Their product starts at 0."""
    layers = [name.removesuffix(".weight") for name in sorted(weights) if name.endswith(".weight")]
    layers = [layer for layer in layers if layer.endswith(_ADAPTED)]
    adapters = {}
    for layer, subkey in zip(layers, jax.random.split(key, len(layers)), strict=True):
        inputs, outputs = weights[f"{layer}.weight"].shape
        down = jax.random.normal(subkey, (inputs, rank)) / inputs**0.5
        adapters[layer] = down, jnp.zeros((rank, outputs))
    return adapters


def logits(adapters, weights, tokens, heads):
    """Of the token after each of `tokens`, whose shape is (sequences, length)."""

    def dense(layer, x):
        down, up = adapters[layer]
        return x @ weights[f"{layer}.weight"] + x @ down @ up + weights[f"{layer}.bias"][None]

    def norm(layer, x):
        x = jax.nn.standardize(x, epsilon=1e-5)
        return x * weights[f"{layer}.weight"][None] + weights[f"{layer}.bias"][None]

    def attention(block, x):
        joined = dense(f"{block}.attn.c_attn", x).reshape(*tokens.shape, 3, heads, -1)
        mixed = jax.nn.dot_product_attention(*jnp.unstack(joined, axis=2), is_causal=True)
        return dense(f"{block}.attn.c_proj", mixed.reshape(x.shape))

    def mlp(block, x):
        return dense(f"{block}.mlp.c_proj", jax.nn.gelu(dense(f"{block}.mlp.c_fc", x)))

    x = weights["wte.weight"][tokens] + weights["wpe.weight"][None, : tokens.shape[1]]
    x = x.reshape(tokens.size, -1)
    for block in (f"h.{i}" for i in range(sum(name.endswith("ln_1.bias") for name in weights))):
        x += attention(block, norm(f"{block}.ln_1", x))
        x += mlp(block, norm(f"{block}.ln_2", x))
    return (norm("ln_f", x) @ weights["wte.weight"].T).reshape(*tokens.shape, -1)
