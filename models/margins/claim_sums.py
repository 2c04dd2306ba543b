"""The distribution of a sum of claims, by the fast Fourier transform.

The law up to some loss depends only on the claims up to that size. So it is found on a series of
windows, each four times as wide as the last, and a far tail costs no resolution in the body. On a
window, claims are moved to a grid with their mean kept, and the transform is damped against
aliasing (Grübel and Hermesmeier 1999). Three grids give two of Richardson's extrapolations (the
same authors, 2000), whose gap is the error. The grids are refined until that is small.

Outcomes in which every claim is zero or at its limit are atoms, and have a closed form.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from .base import Margin
from .frequencies import Frequency

_FEWEST_CELLS, _MOST_CELLS, _GROWTH = 2**9, 2**16, 4
_PADDING, _DAMPING = 8, 32.0  # which leave aliasing of e⁻³², and magnify rounding by e⁴
_WANTED, _TOLERATED = 1e-4, 1e-2  # relative errors of a probability
# Shares of the probability of any loss: down to which the error is checked, and the table runs.
_CHECKED, _TABULATED = 1e-9, 1e-11
_NEGLIGIBLE = 1e-16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Knots(NamedTuple):
    """A law as rising losses and their logits, joined by straight lines. An atom has two knots."""

    losses: Floats
    logits: Floats
    error: float


class _Window(NamedTuple):
    losses: Floats  # the middles of cells
    beyond: Floats  # the probability of a greater loss that is no atom
    error: float  # the worst that is checked
    usual_error: float  # that down to a probability of a millionth


@dataclass(frozen=True)
class ClaimSum:
    """A sum of claims, whose severity is never negative and has at most one atom above 0."""

    frequency: Frequency
    severity: Margin

    def knots(self) -> Knots:
        """The distribution function of the sum, as a table."""
        windows = self._windows() if self._chances[1] else []
        losses = np.concatenate([[0.0], *(own.losses for own in windows)])
        first = -math.expm1(self.frequency.log_generating(self._chances[1]))
        beyond = np.concatenate([[first], *(own.beyond for own in windows)])
        counts = self._atom_counts()
        atoms = counts * self._limit
        at_atoms = _left_limits(atoms, losses, beyond) if windows else 0 * atoms
        beyond = np.r_[
            beyond + self._atoms_beyond(losses // (self._limit or 1)),
            at_atoms + self._atoms_beyond(counts - 1),
            at_atoms + self._atoms_beyond(counts),
        ]
        losses = np.r_[losses, atoms, atoms]
        order = np.argsort(losses, kind="stable")
        losses, beyond = losses[order], np.minimum.accumulate(beyond[order])
        end = np.searchsorted(-beyond, -_TABULATED * self._any_loss) + 1
        kept = (np.arange(len(losses)) < end) & (beyond > 0) & (beyond < 1 - _TABULATED)
        error = max((own.usual_error for own in windows), default=0.0)
        return Knots(losses[kept], -special.logit(beyond[kept]), error)

    @cached_property
    def _limit(self) -> float:
        """The severity's atom above 0, or 0."""
        return float(self.severity.atoms.max(initial=0))

    @cached_property
    def _chances(self) -> tuple[float, float]:
        """The probabilities that a claim is at its limit, and that it is at no atom."""
        points = np.array([0, np.nextafter(self._limit, 0), self._limit])
        positive, reaching, beyond = self.severity.survival(points).tolist()
        at_limit = reaching - beyond
        return at_limit, (positive - at_limit) * (positive - at_limit > 1e-13 * positive)

    @cached_property
    def _any_loss(self) -> float:
        return -math.expm1(self.frequency.log_generating(sum(self._chances)))

    def _atoms_beyond(self, counts: Floats) -> Floats:
        """The probability that over `counts` claims are at the limit, and all others are 0."""
        at_limit, other = self._chances
        kept = at_limit / (1 + self.frequency.dispersion * other)
        only_atoms = math.exp(self.frequency.log_generating(other))
        return only_atoms * self.frequency.survival(counts, kept)

    def _atom_counts(self) -> Floats:
        most = 1
        while self._atoms_beyond(np.array(most)) > _TABULATED * self._any_loss:
            most *= 2
        counts = np.arange(1.0, most + 2)
        masses = self._atoms_beyond(counts - 1) - self._atoms_beyond(counts)
        return counts[masses > 1e-3 * _TABULATED * self._any_loss]

    @cached_property
    def _anchors(self) -> Floats:
        """Claim sizes between which the severity is smooth, however coarse a grid is."""
        severity, steps = self.severity, np.arange(-36, 36, 0.25)
        positive = special.expit(-steps) * sum(self._chances)
        with np.errstate(all="ignore"):
            found = np.r_[severity.upper_quantile(positive), severity.at_logit(severity.bends)]
        found = np.r_[found, self._typical * 2 ** np.arange(-40, 200, 0.5), self._limit]
        return np.unique(found[np.isfinite(found) & (found > 0)])

    @cached_property
    def _typical(self) -> float:
        """The median of the claims that are not zero."""
        return float(self.severity.upper_quantile(np.array(sum(self._chances) / 2)))

    def _integrals(self, edges: Floats) -> tuple[Floats, Floats]:
        """Nodes between the edges, and their parts in the integral of the severity's survival."""
        halves = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + halves * (1 + _NODES)
        return nodes, halves * _WEIGHTS * self.severity.survival(nodes)

    def _floor(self) -> tuple[float, float]:
        """A loss that is all but never undercut, by Chernoff's bound, and the least width there.

        Many claims make a sum that is narrow for its size, so its windows start from that loss.
        """
        nodes, parts = (x.ravel() for x in self._integrals(np.r_[0, self._anchors]))
        rates = np.geomspace(1e-8, 1e2, 80) / self._typical
        gaps = rates * (np.exp(-np.outer(rates, nodes)) @ parts) if self._any_loss == 1 else 0
        bounds = (math.log(_NEGLIGIBLE) - self.frequency.log_generating(gaps)) / rates
        if bounds.max() <= 0:
            return 0.0, self._typical / 16
        return float(bounds.max()), _DAMPING / _PADDING / float(rates[bounds.argmax()])

    def _windows(self) -> list[_Window]:
        (floor, width), unit, windows = self._floor(), self._limit or self._typical, []
        if not 0 < width / unit < math.inf:
            raise InputError("the sum of these claims cannot be computed. Check their sizes.")
        width, last = unit * 2.0 ** math.ceil(math.log2(width / unit)), floor
        while not windows or self._beyond_end(windows[-1]) > _TABULATED * self._any_loss:
            cells = _FEWEST_CELLS
            if self._limit and self._atoms_beyond(np.array(last // unit)) > _NEGLIGIBLE:
                cells = min(max(cells, round(2 * width / unit)), _MOST_CELLS)
            while (own := self._window(floor, width, cells, last)).error > _WANTED:
                if (cells := 2 * cells) > _MOST_CELLS:
                    break
            if own.error > _TOLERATED or width > 1e200:
                raise InputError(
                    f"the sum of these claims cannot be computed to {_TOLERATED:.0%} near "
                    f"{last:.3g}. Split the line into small and large claims, or state its total."
                )
            windows.append(own)
            width, last = _GROWTH * width, float(own.losses[-1])
        return windows

    def _beyond_end(self, window: _Window) -> float:
        count = window.losses[-1:] // (self._limit or 1)
        return float(window.beyond[-1] + self._atoms_beyond(count)[0])

    def _window(self, floor: float, width: float, cells: int, known: float) -> _Window:
        """The sum's law on a window from `floor`, where that lies above the `known` loss."""
        step, shift = width / cells, int(floor // (width / cells))
        grid = np.arange(4 * cells + 1) * (step / 4)
        edges = np.union1d(grid, self._anchors[self._anchors < width])
        integrals = self._integrals(edges)[1].sum(axis=1)
        claims = np.add.reduceat(integrals, np.searchsorted(edges, grid[:-1])) / (step / 4)
        fine = self._on_grid(claims, 4 * shift)
        middle = self._on_grid(_pair_means(claims), 2 * shift)
        coarse = self._on_grid(_pair_means(_pair_means(claims)), shift)
        beyond = (4 * _pair_means(fine) - middle) / 3
        gaps = np.abs(_pair_means(beyond) - (4 * _pair_means(middle) - coarse) / 3).repeat(2)

        losses = (shift + (np.arange(2 * cells) + 0.5) / 2) * step
        counts = losses // self._limit if self._limit else 0 * losses
        lesser = np.minimum(beyond, 1 - beyond)
        beyond = beyond - self._atoms_beyond(counts)
        smooth = (counts[2:] == counts[:-2]) | (step > self._limit)
        curvature = np.pad(np.diff(beyond, 2) * smooth, 1, mode="edge")
        beyond -= curvature / 24  # from a cell's mean to the value at its middle

        new, checked = losses > known, losses > max(known, losses[len(losses) // 8])
        sizes = np.maximum(lesser, _CHECKED * self._any_loss)
        errors = np.nan_to_num(gaps / sizes, nan=1.0)[checked]
        # The lines between knots must follow the law too, but for its corners.
        slopes = np.gradient(beyond) / sizes
        bowing = np.minimum(np.abs(curvature / sizes), np.abs(curvature / sizes - slopes**2))
        matters = checked & (lesser > _CHECKED * self._any_loss)
        bowed = float(np.quantile(bowing[matters], 0.9)) if matters.any() else 0.0
        usual = errors[sizes[checked] > 1e-6].max(initial=0) + bowed / 8
        worst = errors.max() if len(errors) else 1.0  # a grid that rounding has collapsed
        return _Window(losses[new], beyond[new], max(worst, bowed), usual)

    def _on_grid(self, claims: Floats, shift: int) -> Floats:
        """The cells' mean survival function of the sum less `shift` cells, from a claim's."""
        size = _PADDING * len(claims)
        damping = np.exp(-_DAMPING / size * np.arange(len(claims)))
        logs = -(_DAMPING + 2j * math.pi * np.arange(size // 2 + 1)) / size
        gaps = -special.expm1(logs)
        transform = self.frequency.log_generating(gaps * np.fft.rfft(claims * damping, size))
        with np.errstate(all="ignore"):  # on a grid that is far too coarse
            tails = -special.expm1(transform - shift * logs) / gaps
            return np.fft.irfft(tails, size)[: len(claims)] / damping


def _pair_means(values: Floats) -> Floats:
    return (values[::2] + values[1::2]) / 2


def _left_limits(points: Floats, losses: Floats, values: Floats) -> Floats:
    """The left limits of `values` at `points`, extrapolated from the two losses before each."""
    last = np.clip(np.searchsorted(losses, points) - 1, 1, len(losses) - 1)
    slopes = (values[last] - values[last - 1]) / (losses[last] - losses[last - 1])
    return np.maximum(values[last] + slopes * (points - losses[last]), 0)
