"""Fine-tunes GPT-2 on Python's sources, within a budget on its loss on Python's help texts.

Run it as `python -m examples.fine_tune`. The guide is docs/language_model.md.
"""

import argparse
import ast
import sysconfig
import time
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from examples import gpt2

LENGTH = 32
BATCH_SIZE = 4
# The most sequences to measure of a held-out text.
HELD_OUT = 256


def source_files():
    """A third of the standard library's modules, less the English of comments and docstrings."""
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))[::3]:
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            documented = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
            if isinstance(node, documented) and ast.get_docstring(node):
                del node.body[0]
        # GPT-2 spends a token on each space of an indent.
        yield ast.unparse(tree).replace("    ", " ")


def help_topics():
    """The prose of `help()`, less its examples and what topics quote of each other."""
    seen = set()
    for _, text in sorted(topics.items()):
        prose = [part for part in text.split("\n\n") if part[:1].isalpha() and part.endswith(".")]
        paragraphs = dict.fromkeys(" ".join(part.split()) for part in prose)
        yield " ".join(paragraph for paragraph in paragraphs if paragraph not in seen)
        seen.update(paragraphs)


def split(documents, tokenizer, rng):
    """Shuffled sequences for training, and others from every fifth document to hold out."""
    parts = [], []
    for i, document in enumerate(documents):
        ids = tokenizer.encode(document).ids
        starts = range(0, len(ids) - LENGTH, LENGTH)
        parts[i % 5 == 0].extend(ids[start : start + LENGTH + 1] for start in starts)
    return [rng.permutation(np.array(part, np.int32)) for part in parts]


def epochs(size, steps, rng):
    """The rows of each step's batch."""
    needed = steps * BATCH_SIZE
    order = np.concatenate([rng.permutation(size) for _ in range(needed // size + 1)])
    return order[:needed].reshape(steps, BATCH_SIZE)


def sequence_losses(adapters, weights, tokens, *, heads):
    """Each sequence's mean cross-entropy, in nats per token."""
    logits = gpt2.logits(adapters, weights, tokens[:, :-1], heads)
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean(axis=1)


def train_plainly(losses, adapters, weights, batches, optimizer):
    """Fine-tuning on the code alone."""

    @jax.jit
    def step(adapters, state, weights, code):
        grads = jax.grad(lambda adapters: losses(adapters, weights, code).mean())(adapters)
        updates, state = optimizer.update(grads, state, adapters)
        return optax.apply_updates(adapters, updates), state

    state = optimizer.init(adapters)
    for batch in batches:
        adapters, state = step(adapters, state, weights, batch["code"])
    return adapters


def train_within(budget, losses, adapters, weights, batches, optimizer):
    """The same, while the loss on the help texts rises by at most the budget."""

    def loss(adapters, weights, batch):
        both = losses(adapters, weights, jnp.concatenate([batch["code"], batch["help"]]))
        on_code, on_help = jnp.split(both, 2)
        rise = jnp.mean(on_help - batch["pretrained"])
        return on_code.mean(), {"forgetting": rise - budget}

    optimizer = cx.constrain(optimizer, cx.constraints.returned({"forgetting": 1}))

    @jax.jit
    def step(adapters, state, weights, batch):
        evaluation, grads = cx.value_and_grad(loss)(adapters, weights, batch, state=state)
        updates, state = optimizer.update(grads, state, adapters, evaluation=evaluation)
        return optax.apply_updates(adapters, updates), state, evaluation

    state, recent = optimizer.init(adapters), []
    for count, batch in enumerate(batches, 1):
        adapters, state, evaluation = step(adapters, state, weights, batch)
        recent.append((evaluation.loss, evaluation.residuals["forgetting"] + budget))
        if count % 25 == 0:
            code, rise = np.mean(recent[-25:], axis=0)
            price = cx.multipliers(state)["forgetting"]
            print(f"step {count:4}  code {code:.3f}  rise {rise:+.3f}  multiplier {price:.3f}")
    return cx.solution(state, adapters)


def report(results):
    """Prints each mean loss, its change from the pretrained model's, and that change's error."""
    before = results["pretrained"]
    print(f"\n{'':12}" + "".join(f"{text:>26}" for text in before))
    for run, after in results.items():
        cells = []
        for text, losses in after.items():
            change = losses - before[text]
            error = change.std() / len(change) ** 0.5
            cells.append(f"{losses.mean():.3f} ({change.mean():+.3f} ± {error:.3f})")
        print(f"{run:12}" + "".join(f"{cell:>26}" for cell in cells))


def main(argv=None):
    """Returns the loss of each sequence, by run and by text."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a Hub name or a folder")
    parser.add_argument("--budget", type=float, default=0.02, help="in nats per token")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--learning-rate", type=float, default=5e-3)
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    weights, heads, tokenizer = gpt2.load(args.model)
    start = gpt2.new_adapters(weights, args.rank, jax.random.key(args.seed))
    losses = jax.jit(partial(sequence_losses, heads=heads))
    rng = np.random.default_rng(args.seed)
    code, other_code = split(source_files(), tokenizer, rng)
    prose, other_prose = split(help_topics(), tokenizer, rng)
    texts = {
        "code, held out": other_code[:HELD_OUT],
        "help, constrained": prose,
        "help, held out": other_prose[:HELD_OUT],
    }

    def measured(adapters):
        def on(tokens):
            parts = (tokens[i : i + 16] for i in range(0, len(tokens), 16))
            return np.concatenate([losses(adapters, weights, part) for part in parts])

        return {text: on(tokens) for text, tokens in texts.items()}

    results = {"pretrained": measured(start)}
    pretrained = results["pretrained"]["help, constrained"]
    rows = (epochs(size, args.steps, rng) for size in (len(code), len(prose)))
    batches = [
        {"code": code[i], "help": prose[j], "pretrained": pretrained[j]}
        for i, j in zip(*rows, strict=True)
    ]
    adam = optax.adam(optax.cosine_decay_schedule(args.learning_rate, args.steps))
    runs = {"plain": train_plainly, "constrained": partial(train_within, args.budget)}
    for run, train in runs.items():
        began = time.perf_counter()
        adapters = jax.block_until_ready(train(losses, start, weights, batches, adam))
        print(f"{run}: {args.steps} steps in {time.perf_counter() - began:.0f} s", flush=True)
        results[run] = measured(adapters)
    report(results)
    return results


if __name__ == "__main__":
    main()
