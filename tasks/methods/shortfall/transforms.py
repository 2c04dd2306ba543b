"""The expectations (5.2) as Fourier integrals of moment generating functions (proposition 5.1).

With w = η − iu, E[(x⁺)ⁿ] = n!/2π ∫ E[e^(wx)] w^−(n + 1) du for a dampening η > 0. A negative η
gives the other tail instead. We always take the tail away from the mean, where nothing cancels.
A derivative in a cut only multiplies the integrand by −w. The trapezoidal rule converges
geometrically.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.margins import Constant, Exponential, Gamma, GeneralisedPareto, Margin, Normal
from ....models.portfolio import Portfolio
from .quadratic import Singles

ERROR = 1e-11  # relative
_HIGHEST_CORRELATION = 0.9999
_RAY, _RAY_STEP = np.exp(3j * math.pi / 8), 0.08
_RADII = np.exp(np.arange(-30, 44, _RAY_STEP))
_DAMPENINGS = np.geomspace(1e-4, 1e12, 760)
_STEP, _REACH, _LEAST_DAMPENING = 0.33, 7.6, 1.5  # of the bivariate integrals


def why_unsuitable(portfolio: Portfolio) -> str | None:
    """Why the model has no moment generating functions that we can integrate."""
    margins = list(portfolio.model.margins.values())
    if not portfolio.linear or not all(
        isinstance(margin, Constant | Normal) or _gamma(margin) for margin in margins
    ):
        return "it needs normal, gamma, exponential or constant margins"
    if len(margins) == 1:
        return None
    if not is_gaussian(portfolio):
        return "it needs a Gaussian copula or independence"
    first, second, correlations = correlated_pairs(portfolio)
    if not all(isinstance(margins[k], Normal) for k in {*first.tolist(), *second.tolist()}):
        return "margins that are correlated must be normal"
    if np.abs(correlations).max(initial=0) > _HIGHEST_CORRELATION:
        return f"its integrals converge too slowly for a correlation beyond ±{_HIGHEST_CORRELATION}"
    return None


def is_gaussian(portfolio: Portfolio) -> bool:
    """Whether the portfolio's copula is Gaussian, as independence is too."""
    mixture = portfolio.model.copula.normal_mixture(len(portfolio.assets))
    return mixture is not None and math.isinf(mixture[1])


def correlated_pairs(portfolio: Portfolio) -> tuple[Integers, Integers, Floats]:
    """The pairs of positions that are not independent, and their correlations."""
    copula, margins = portfolio.model.copula, portfolio.model.margins.values()
    signs = np.sign(portfolio.exposures) * [not isinstance(margin, Constant) for margin in margins]
    matrix, _ = copula.normal_mixture(len(signs)) or (1.0, None)
    matrix = np.triu(matrix * np.outer(signs, signs), 1)
    first, second = np.nonzero(matrix)
    return first, second, matrix[first, second]


@dataclass(frozen=True)
class Standardised:
    """Each position's loss is mean + deviation × Z, for a standardised normal or gamma Z."""

    means: Floats
    deviations: Floats  # negative for a short gamma
    shapes: Floats  # infinite for a normal law

    @staticmethod
    def of(portfolio: Portfolio) -> "Standardised":
        """The standardised form of a portfolio that the Fourier method applies to."""
        laws = []
        for margin, held in zip(portfolio.model.margins.values(), portfolio.exposures, strict=True):
            shape, scale = _gamma(margin) or (math.inf, 0.0)
            normal = abs(held) * margin.scale if isinstance(margin, Normal) else 0.0
            laws.append((held * scale * math.sqrt(shape) if scale else normal, shape))
        return Standardised(portfolio.means(), *np.array(laws).T)

    def singles(self, cuts: Floats) -> Singles:
        """The positions' own expectations, at one cut for each position."""
        gaps, sizes = self.means - cuts, np.abs(self.deviations)
        places = -gaps / np.where(sizes > 0, self.deviations, np.inf)
        tails = np.array([_tail(*pair) for pair in zip(places, self.shapes, strict=True)])
        squares, excesses, chances, densities = tails.T * (sizes > 0)
        squares, excesses, below = squares * sizes**2, excesses * sizes, gaps >= 0
        # On the mean itself, a short gamma's upper tail is the position's lower one.
        below &= (gaps > 0) | (self.deviations <= 0)
        squares = np.where(below, gaps**2 + sizes**2 - squares, squares)
        excesses = np.where(below, gaps + excesses, excesses)
        densities = densities / np.maximum(sizes, 1e-300)
        return Singles(
            squares,
            excesses,
            np.where(below, 1 - chances, chances),
            densities,
            ERROR * squares,
            ERROR * excesses,
            ERROR * chances,
        )

    def covariances(
        self, first: Integers, second: Integers, correlations: Floats, cuts: Floats, orders: int
    ) -> Floats:
        """Cov(xⱼ⁺, xₖ⁺) by (pair, order, j's cut, order, k's cut), for cuts by position."""
        sizes = np.where(self.deviations > 0, self.deviations, 1)
        places = (cuts - self.means[:, None]) / sizes[:, None]
        found = np.empty((len(first), orders, cuts.shape[1], orders, cuts.shape[1]))
        needed = _REACH / _STEP / np.sqrt(1 - correlations**2)
        counts = np.ceil(1.2 ** np.ceil(np.log(needed) / math.log(1.2))).astype(int)  # few sizes
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            for rows in np.array_split(alike, min(-(-len(alike) * count**2 // 2**17), len(alike))):
                pair = places[first[rows]], places[second[rows]]
                found[rows] = _standard_covariances(*pair, correlations[rows], count, orders)
        units = sizes[:, None] ** (1.0 - np.arange(orders))
        return found * units[first, :, None, None, None] * units[second, None, None, :, None]


def _gamma(margin: Margin) -> tuple[float, float] | None:
    """A margin's shape and scale, if it is a gamma law."""
    if isinstance(margin, Gamma):
        return margin.shape, 1 / margin.rate
    exponential = isinstance(margin, GeneralisedPareto) and not (margin.shape or margin.loc)
    return (1.0, margin.mean) if exponential or isinstance(margin, Exponential) else None


def _tail(place: float, shape: float) -> Floats:
    """The second, first and zeroth moments of Z's tail beyond `place`, and the density there.

    The dampening is the integrand's saddle point. From there the path leaves along a ray: a gamma
    law's integrand then falls exponentially, where on the upright line it would only oscillate.
    """
    root, side = math.sqrt(shape), 1.0 if place >= 0 else -1.0
    if place <= -root:
        return np.zeros(4)

    def exponent(w: np.ndarray) -> np.ndarray:
        if math.isinf(shape):
            return w * (w / 2 - place)
        return -shape * special.log1p(-w / root) - w * (root + place)

    tried = side * _DAMPENINGS / (1 + _DAMPENINGS / root * (side > 0))
    heights = exponent(tried) - 2 * np.log(np.abs(tried))
    dampening = tried[heights.argmin()]
    if heights.min() < -600:
        return np.zeros(4)
    moves = min(abs(dampening), root - dampening, 1 if side > 0 else math.inf) * _RADII * _RAY
    w = dampening + moves
    parts = np.exp(exponent(w)) * moves / w ** np.arange(3, -1, -1)[:, None]
    return parts.sum(axis=1).imag * _RAY_STEP / math.pi * [2 * side, 1, side, 1]


def _standard_covariances(
    one: Floats, other: Floats, rho: Floats, count: int, orders: int
) -> Floats:
    """The covariances for standard normal pairs, on a grid of 2 × count + 1 points each way.

    Below the mean, x⁺ = x + (−x)⁺, and Stein's lemma gives the covariances with x.
    """
    u, powers = _STEP * np.arange(-count, count + 1), np.arange(orders)[:, None, None]
    half, twice = u[count:], np.where(np.arange(count + 1) > 0, 2, 1)  # the rest is conjugate
    core = np.exp(-(half[:, None] ** 2 + u**2) / 2 - rho[:, None, None] * half[:, None] * u)
    rho, found = rho[:, None], np.zeros((len(rho), orders, one.shape[1], orders, other.shape[1]))
    for turn in (1, -1) if one.shape[1] > 1 else (1,):
        for other_turn in (1, -1) if one.shape[1] > 1 else (1,):
            sides = [
                t * np.where(z[:, :1] >= 0, 1, -1) for t, z in ((turn, one), (other_turn, other))
            ]
            own = [np.where(z >= 0, 1, -1) == s for z, s in zip((one, other), sides, strict=True)]
            nearest = [
                np.where(o, np.abs(z), 40).min(axis=1, keepdims=True)
                for o, z in zip(own, (one, other), strict=True)
            ]
            shrink = 1 + np.maximum(rho * sides[0] * sides[1], 0)
            etas = [
                s * (np.minimum(z, 20) / shrink + _LEAST_DAMPENING)
                for s, z in zip(sides, nearest, strict=True)
            ]
            waves = []
            for z, chosen, eta, partner, grid in zip(
                (one, other), own, etas, etas[::-1], (half, u), strict=True
            ):
                centre = (eta + rho * partner)[..., None]
                w, z = (eta - 1j * grid)[:, None, None], np.where(chosen, z, 0)[..., None]
                phase = eta[..., None] * (centre / 2 - z) - 1j * grid * (centre - z)
                wave = (np.exp(phase) * chosen[..., None])[:, None] * (-w) ** powers / w**2
                waves.append(wave.reshape(len(rho), -1, len(grid)))
            inner = waves[0].real * twice @ core + 1j * (waves[0].imag * twice @ core)
            found += (inner @ waves[1].transpose(0, 2, 1)).real.reshape(found.shape)
    found *= (_STEP / (2 * math.pi)) ** 2

    def outer(a: Floats, b: Floats) -> Floats:
        return a[:, :orders, :, None, None] * b[:, None, None, :orders]

    (f, w, p), (other_f, other_w, other_p) = _normal_parts(one), _normal_parts(other)
    stein = outer(p, other_p) - outer(w, other_w)
    return found - outer(f, other_f) + rho[..., None, None, None] * stein


def _normal_parts(z: Floats) -> tuple[Floats, Floats, Floats]:
    """The far tail's excess, its signed chance, and P(Z > z), each with two derivatives."""
    density, sides = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), np.where(z >= 0, 1, -1)
    signed = sides * special.ndtr(-np.abs(z))
    excess, changes = density - z * signed, (-density, z * density)
    parts = (excess, -signed, density), (signed, *changes), (signed + (z < 0), *changes)
    first, second, third = (np.stack(part, axis=1) for part in parts)
    return first, second, third
