"""The guide's program, end to end on a tiny GPT-2 that is made here."""

import json

import jax
import numpy as np
import optax
import pytest
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models

import constrax as cx
from examples import fine_tune, gpt2

WIDTH, HEADS, LETTERS = 16, 2, 128


def random_weights(rng):
    """One block, under the names of the published files."""
    weights = {
        "wte.weight": 0.3 * rng.normal(size=(LETTERS, WIDTH)),
        "wpe.weight": 0.02 * rng.normal(size=(fine_tune.LENGTH, WIDTH)),
    }
    widths = {
        "attn.c_attn": (1, 3),
        "attn.c_proj": (1, 1),
        "mlp.c_fc": (1, 4),
        "mlp.c_proj": (4, 1),
    }
    for layer, (inputs, outputs) in widths.items():
        weights[f"h.0.{layer}.weight"] = 0.1 * rng.normal(size=(inputs * WIDTH, outputs * WIDTH))
        weights[f"h.0.{layer}.bias"] = np.zeros(outputs * WIDTH)
    for layer in ("h.0.ln_1", "h.0.ln_2", "ln_f"):
        weights |= {f"{layer}.weight": np.ones(WIDTH), f"{layer}.bias": np.zeros(WIDTH)}
    return optax.tree.cast(weights, np.float32)


@pytest.fixture
def folder(tmp_path):
    """A model of letters, briefly trained on the help texts so that it has something to forget."""
    rng = np.random.default_rng(0)
    letters = models.BPE({chr(i): i for i in range(LETTERS)}, merges=[], unk_token=chr(0))
    Tokenizer(letters).save(str(tmp_path / "tokenizer.json"))
    tokenizer = gpt2.load_tokenizer(tmp_path / "tokenizer.json")
    prose, _ = fine_tune.split(fine_tune.help_topics(), tokenizer, rng)
    weights = random_weights(rng)
    adapters = gpt2.new_adapters(weights, 1, jax.random.key(0))

    def loss(weights, tokens):
        return fine_tune.sequence_losses(adapters, weights, tokens, heads=HEADS).mean()

    weights = cx.run(optax.adam(0.01), loss, weights, data=prose, batch_size=8, steps=400).params
    stored = {f"transformer.{name}": np.asarray(value) for name, value in weights.items()}
    save_file(stored, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps({"n_head": HEADS}))
    return tmp_path


@pytest.mark.long
@pytest.mark.usefixtures("quick_compilation")
def test_only_the_constrained_run_keeps_the_budget_and_it_still_learns(folder):
    budget = 0.05
    results = fine_tune.main(["--model", str(folder), "--budget", str(budget), "--steps", "1000"])

    def change(run, text):
        return np.mean(results[run][text] - results["pretrained"][text])

    assert change("plain", "help, constrained") > 2 * budget
    # The noisy points meet the budget on average, so their mean, which is smoother, has some slack.
    assert budget / 2 < change("constrained", "help, constrained") < 1.1 * budget
    assert change("constrained", "code, held out") < 0.5 * change("plain", "code, held out") < 0
