"""The forward kernels of Targino, Peters and Shevchenko (2015, section 6.1).

All coordinates but one are drawn afresh, and that one is uniform on what then carries S past the
threshold. A new particle does not depend on the old one, so under the backward kernel (5.6) its
weight is the old normalised weight times the copula's density over the whole mixture's.

We depart from the print: F and its inverse change places in (6.2) and (6.3), the uniform densities
lose their factor u, and the Beta law matches both moments exactly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ....models.copulas.logs import log_gammas
from ...simulate.sampler import Latents, Sampler
from .populations import Particles

_FARTHEST_LOGIT = 60.0  # Beta draws go far beyond, where the model has no mass to speak of


def mutate(
    sampler: Sampler,
    particles: Particles,
    threshold: float,
    rng: np.random.Generator,
    *,
    beta: bool,
) -> Particles:
    """New particles beyond the threshold, from Beta laws fitted to the old ones, or uniform."""
    portfolio, (count, size) = sampler.portfolio, particles.points.shape
    shapes = _beta_shapes(sampler, particles) if beta else np.ones((2, len(particles.sizes), size))
    first, second = shapes[:, particles.owners]
    logits = np.subtract(*(log_gammas(rng, s.ravel(), s.size) for s in (first, second)))
    logits, last = logits.reshape(count, size), (np.arange(count), rng.integers(size, size=count))

    def room(logits: Floats) -> tuple[Floats, Floats]:
        """The losses, and each one's chance of passing the threshold given the others."""
        inside = np.clip(logits, -_FARTHEST_LOGIT, _FARTHEST_LOGIT)
        losses = portfolio.model.by_margin("at_logit", inside) * portfolio.exposures
        lacking = threshold - losses.sum(axis=1, keepdims=True) + losses
        return losses, portfolio.chances_above(lacking.T).T

    tails = room(logits)[1][last] * (1 - rng.random(count))
    logits[last] = -np.sign(portfolio.exposures)[last[1]] * special.logit(tails)
    rows = np.flatnonzero((np.abs(logits) < _FARTHEST_LOGIT).all(axis=1))
    logits, first, second = logits[rows], first[rows], second[rows]
    losses, chances = room(logits)
    own = (first - 1) * special.log_expit(logits) + (second - 1) * special.log_expit(-logits)
    own -= special.betaln(first, second)
    mixture = special.logsumexp(-own - np.log(np.maximum(chances, 1e-300)), axis=1) - np.log(size)
    ratios = np.exp(portfolio.model.copula.log_density(logits) - own.sum(axis=1) - mixture)
    norms = particles.sizes / np.maximum(particles.masses(), 1e-300)
    new = replace(particles[rows], points=sampler.points_at_logits(logits), losses=losses)
    return new.reweigh(ratios * norms[new.owners])


def _beta_shapes(sampler: Sampler, particles: Particles) -> Floats:
    """α and β, by population and position."""
    logits = sampler.logits(Latents(particles.points, np.ones(len(particles.weights))))
    masses, chances = np.maximum(particles.masses(), 1e-300)[:, None], special.expit(logits)
    means, squares = (replace(particles, losses=chances**k).sums() / masses for k in (1, 2))
    means = np.clip(means, 1e-9, 1 - 1e-9)
    sums = means * (1 - means) / np.maximum(squares - means**2, 1e-18) - 1
    return np.clip(np.array([means, 1 - means]) * sums, 0.02, 1e3)
