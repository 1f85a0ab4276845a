"""Seeded generators with the shapes and scales of the real sets, for when those cannot be had."""

import numpy as np
import pandas as pd
import scipy.sparse


def documents(count, words, *, topics, length):
    """Sparse word indicators and topics. Words follow Zipf's law; a third are the topic's own."""
    rng = np.random.default_rng(words)
    topic = rng.integers(topics, size=count)
    frequency = 1 / (np.arange(words) + 20)
    drawn = rng.choice(words, (count, length), p=frequency / frequency.sum())
    own = (drawn - drawn % topics + topic[:, None]) % words
    drawn = np.where(rng.random(drawn.shape) < 1 / 3, own, drawn)
    places = np.repeat(np.arange(count), length), drawn.ravel()
    return scipy.sparse.csr_matrix((np.ones(drawn.size), places), (count, words)).sign(), topic


def returns(days, assets):
    """Daily price relatives with one market factor and heavy tails."""
    rng = np.random.default_rng(days)
    market = 0.008 * rng.standard_t(5, (days, 1)) * rng.uniform(0.5, 1.5, assets)
    own = rng.standard_t(5, (days, assets)) * rng.uniform(0.008, 0.02, assets)
    return np.exp(rng.normal(4e-4, 3e-4, assets) + market + own)


def demand():
    """Thirty days of five-minute readings in MW, with two peaks a day and quiet weekends."""
    day = np.arange(30 * 288) / 288
    peaks = 700 * np.cos(2 * np.pi * (day - 0.8)) + 800 * np.cos(4 * np.pi * (day - 0.78))
    return 7200 + peaks - 400 * (day % 7 >= 5) + np.random.default_rng(0).normal(0, 60, len(day))


def census(count=48_842):
    """A table with Adult's columns, in which income depends on sex as well as on work."""
    rng = np.random.default_rng(0)
    female = rng.random(count) < 1 / 3
    age, education = rng.integers(17, 70, count), rng.binomial(16, 0.63, count)
    hours = np.round(rng.normal(42 - 6 * female, 10))
    gain, loss = rng.exponential(8000, (2, count)) * (rng.random((2, count)) < 0.07)
    logit = 0.04 * age + 0.5 * education + 0.05 * hours + gain / 4000 - female - 10.3
    words = ("workclass", "marital-status", "occupation", "relationship", "race")
    return pd.DataFrame(
        {
            "age": age,
            "education-num": education,
            "capital-gain": gain,
            "capital-loss": loss,
            "hours-per-week": hours,
            **{name: rng.choice(list("abcde"), count) for name in words},
            "sex": np.where(female, "Female", "Male"),
            "income": np.where(logit > rng.logistic(size=count), ">50K", "<=50K"),
        }
    )
