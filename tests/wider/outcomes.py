"""Outcomes of each kind, drawn without any of hlik's code."""

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

TRIALS = 5
# A family, with its link after a slash.
COUNTS = ["poisson", "nbinom2", "nbinom1", "binomial", "betabinomial"]
HURDLES = ["truncated_poisson", "truncated_nbinom2", "gamma", "lognormal"]
DISPERSED = [
    *("gaussian", "gaussian/log", "student_t", "gamma", "lognormal", "tweedie", "beta"),
    *("nbinom2", "nbinom1", "truncated_nbinom2", "betabinomial", "weibull"),
]
LINKED = ["binomial/log", "binomial/identity", "gaussian/log", "gamma/inverse", "gamma/identity", "beta/probit"]
PLAIN = ["truncated_nbinom2", "tweedie", "student_t", "lognormal", "ordinal", "ordinal/probit", *LINKED]
TIMES = ["exponential", "weibull", "piecewise"]


def keywords(kind):
    """For `hlik.fit`, and the formula's left side."""
    family, _, link = kind.partition("/")
    left = "Surv(entry, y, status)" if family in TIMES else "cbind(y, 5 - y)" if family.endswith("binomial") else "y"
    return left, {"family": family, "link": link or None, "cuts": [0.4, 1.0] if family == "piecewise" else None}


def draw(rng, kind, eta, spread=1.0, zero=0.0):
    """The outcome's columns. η is near ±1, `spread` multiplies the noise, and `zero` is the share of extra zeros."""
    n, mean, spread = len(eta), np.exp(eta), np.broadcast_to(spread, eta.shape)

    def gamma(mean, cv):
        return rng.gamma(cv**-2, mean * cv**2)

    def positive(counts):
        return counts.ppf(rng.uniform(counts.cdf(0), 1)).clip(1, 300)

    def beta(p):
        return rng.beta(p * 8 / spread**2, (1 - p) * 8 / spread**2).clip(1e-9, 1 - 1e-9)

    def tweedie():
        amounts = rng.poisson(mean**0.5 / (0.5 * spread**2))
        return rng.gamma(amounts, 0.5 * spread**2 * mean**0.5)

    if kind in TIMES:
        entry, shape = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.4), 1.0 if kind == "exponential" else 1.3 / spread
        event, end = (entry**shape + rng.exponential(size=n) / mean) ** (1 / shape), entry + rng.uniform(0.2, 3, n)
        return {"entry": entry, "y": np.minimum(event, end).clip(entry + 1e-9), "status": 1 * (event <= end)}
    size, log_variance = 3 / spread**2, np.log1p((0.6 * spread / mean) ** 2)
    y = {
        "poisson": lambda: rng.poisson(2 * mean).clip(max=300),
        "nbinom2": lambda: rng.poisson(gamma(2 * mean, size**-0.5)).clip(max=300),
        "nbinom1": lambda: rng.poisson(gamma(2 * mean, spread / np.sqrt(2 * mean))).clip(max=300),
        "truncated_poisson": lambda: positive(stats.poisson(2 * mean)),
        "truncated_nbinom2": lambda: positive(stats.nbinom(size, size / (size + 2 * mean))),
        "binomial": lambda: rng.binomial(TRIALS, expit(eta)),
        "binomial/log": lambda: rng.binomial(TRIALS, np.exp(0.3 * eta - 1.2).clip(0, 1)),
        "binomial/identity": lambda: rng.binomial(TRIALS, (0.5 + 0.08 * eta).clip(0, 1)),
        "betabinomial": lambda: rng.binomial(TRIALS, beta(expit(eta))),
        "gaussian": lambda: rng.normal(eta, 0.7 * spread),
        "gaussian/log": lambda: rng.normal(3 * np.exp(0.4 * eta), 0.6 * spread),
        "student_t": lambda: eta + 0.7 * spread * rng.standard_t(4, n),
        "gamma": lambda: gamma(mean, 0.5 * spread),
        "gamma/inverse": lambda: gamma(1 / (2 + 0.3 * eta).clip(0.05), 0.2 * spread),
        "gamma/identity": lambda: gamma((2 + 0.3 * eta).clip(0.05), 0.2 * spread),
        "lognormal": lambda: rng.lognormal(eta - log_variance / 2, np.sqrt(log_variance)),
        "tweedie": tweedie,
        "beta": lambda: beta(expit(eta)),
        "beta/probit": lambda: beta(ndtr(0.6 * eta).clip(1e-3, 1 - 1e-3)),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=n), [-1.0, 0.2, 1.2]),
        "ordinal/probit": lambda: np.digitize(eta + rng.normal(size=n), [-0.7, 0.2, 1.0]),
    }[kind]()
    return {"y": np.where(rng.random(n) < zero, 0, y)}
