"""Functions of numbers that are kept as logarithms, accurate at both ends of their range."""

import numpy as np

from ..arrays import Floats, Integers

#: Logits at which a quantile function is tabulated: straight lines between them err by 1e-7.
LOGIT_GRID = 2 * np.sinh(np.linspace(-6.5, 6.5, 13001))


def log_softplus(x: Floats) -> Floats:
    """log(log(1 + eˣ))."""
    return np.where(x < -36, x, np.log(np.logaddexp(0, np.maximum(x, -36))))


def log_expm1_exp(x: Floats) -> Floats:
    """log(exp(eˣ) − 1), the inverse of `log_softplus`."""
    value = np.exp(np.clip(x, -36, 700))
    return np.where(x < -36, x, value + np.log(-np.expm1(-value)))


def log_gammas(rng: np.random.Generator, shape: Floats | float, count: int) -> Floats:
    """The logarithms of gamma variates, which for a small shape would underflow."""
    return np.log(rng.standard_gamma(shape + 1, count)) - rng.standard_exponential(count) / shape


def draw_columns(rng: np.random.Generator, logs: Floats) -> Integers:
    """Draw a column for each row, with probabilities proportional to exp(`logs`)."""
    sums = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    return (sums <= rng.random((len(logs), 1)) * sums[:, -1:]).sum(axis=1)


def log_exponentials(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
    """The logarithms of unit exponential variates."""
    return np.log(rng.standard_exponential(shape) + 1e-300)
