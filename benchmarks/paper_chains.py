"""One chain of each of the papers' algorithms on model M1, in NumPy with `scipy.stats` margins."""

import numpy as np
from scipy import stats

THETA, SHAPE, SIZE = 2.0, 0.3, 3
MARGIN = stats.genpareto(SHAPE)


def log_density(losses: np.ndarray) -> float:
    if losses.min() <= 0:
        return -np.inf
    survivals = MARGIN.sf(losses)
    copula = -(1 + THETA) * np.log(survivals).sum()
    copula -= (1 / THETA + SIZE) * np.log(np.sum(survivals**-THETA) - SIZE + 1)
    return copula + MARGIN.logpdf(losses).sum()


def gradient(losses: np.ndarray) -> np.ndarray:
    survivals = MARGIN.sf(losses)
    powers, hazards = survivals**-THETA, MARGIN.pdf(losses) / survivals
    copula = 1 + THETA - (1 + THETA * SIZE) * powers / (powers.sum() - SIZE + 1)
    return (copula - 1 - SHAPE) * hazards


def random_walk(start: np.ndarray, axes: np.ndarray, steps: int) -> np.ndarray:
    """On the plane that `axes` span. They are scaled by the target's covariance."""
    rng, here, value, path = np.random.default_rng(0), start, log_density(start), []
    for _ in range(steps):
        there = here + 1.7 * rng.standard_normal(len(axes)) @ axes
        new = log_density(there)
        if np.log(rng.random()) < new - value:
            here, value = there, new
        path.append(here)
    return np.array(path)


def hamiltonian(start: np.ndarray, axes: np.ndarray, steps: int) -> np.ndarray:
    """With the paper's step size, and a quarter turn. A wall is never near, so it only rejects."""
    rng, here, value, path = np.random.default_rng(0), start, log_density(start), []
    size, leaps = 0.21, 8
    for _ in range(steps):
        first = momentum = rng.standard_normal(len(axes))
        there, force = here, axes @ gradient(here)
        for _ in range(leaps):
            momentum = momentum + size / 2 * force
            there = there + size * momentum @ axes
            force = axes @ gradient(there)
            momentum = momentum + size / 2 * force
        new = log_density(there)
        if np.log(rng.random()) < new - value + (first @ first - momentum @ momentum) / 2:
            here, value = there, new
        path.append(here)
    return np.array(path)


def gibbs(start: np.ndarray, threshold: float, steps: int) -> np.ndarray:
    """A random scan beyond the threshold, by the Clayton copula's conditional and its inverse."""
    rng, losses, path = np.random.default_rng(0), start.copy(), []
    terms, power = MARGIN.sf(losses) ** -THETA - 1, 1 / THETA + SIZE - 1
    for site in rng.integers(SIZE, size=steps):
        rest = 1 + terms.sum() - terms[site]
        least = MARGIN.sf(threshold - losses.sum() + losses[site]) ** -THETA - 1
        terms[site] = (rest + least) * rng.random() ** (-1 / power) - rest
        losses[site] = MARGIN.isf((1 + terms[site]) ** (-1 / THETA))
        path.append(losses.copy())
    return np.array(path)
