"""Pilot runs that find a loan book's tail: the loss at a level, and the factors that lead there."""

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ...tally.blocks import effective_size
from ...tally.sketch import Sketch
from .kernels import log_bounds
from .sampler import LoanSampler, ShiftedDraws
from .shifts import Shifts

_MOST_SECTORS = 16  # that each start a component
_FITTED_POINTS, _FITS = 4096, 2
_MOST_PILOTS, _FEWEST_BEYOND = 8, 40
_TOP = 0.02  # of a pilot's draws, which lie beyond the next target at the least


def pilot_draws(sampler: LoanSampler) -> int:
    """The draws of one pilot."""
    return int(np.clip(2e7 / len(sampler.book.amounts), 512, 4096))


def aimed_shifts(sampler: LoanSampler, tail: float, rng: np.random.Generator) -> Shifts:
    """The proposal for the losses that are reached with that probability, level by level."""
    shifts, count = _first_shifts(sampler, tail), pilot_draws(sampler)
    least = np.abs(sampler.book.amounts).max() * 1e-6
    for _ in range(_MOST_PILOTS):
        found = ShiftedDraws(sampler, shifts).tallied(rng, count)
        order = np.argsort(-found.totals, kind="stable")
        totals, weights = found.totals[order], found.weights[order] / count
        place = min(
            int(np.searchsorted(np.cumsum(weights), tail)), max(np.sum(totals > least) - 1, 0)
        )
        target = max(
            totals.item(max(place, round(_TOP * count))),
            totals[totals > least].min(initial=np.inf) if totals[0] > least else least,
        )
        settled = shifts.target and effective_size(weights[totals >= target]) >= _FEWEST_BEYOND
        shifts = _fitted(sampler, shifts.replace(target=target), rng)
        if settled:
            break
    return shifts


def pilot_sketch(draws: ShiftedDraws, count: int, rng: np.random.Generator) -> Sketch:
    """A sketch of the tail. What the draws leave of the probability is put at no loss."""
    found = draws.tallied(rng, count)
    order = np.argsort(-found.totals, kind="stable")
    totals, weights = found.totals[order], found.weights[order]
    kept = (np.cumsum(weights) < count) & (totals > 0)
    rest = np.full(3, (count - weights[kept].sum()) / 3)  # three draws make an atom
    return Sketch(np.r_[totals[kept], 0 * rest], np.r_[weights[kept], rest])


def _first_shifts(sampler: LoanSampler, tail: float) -> Shifts:
    """Towards a bad year for the whole book, and for each of its largest sectors by itself."""
    table = sampler.table
    sizes = np.abs(table["exposure"]) * table["lgd"] * np.sqrt(table["pd"] * table["correlation"])
    by_index = np.bincount(table.indices, sizes)[:, None] * sampler.loadings
    homes = np.abs(table.weights).argmax(axis=1)
    by_sector = np.equal.outer(np.arange(len(table.sectors)), homes) @ by_index
    largest = np.argsort(-np.linalg.norm(by_sector, axis=1), kind="stable")[:_MOST_SECTORS]
    means: Floats = np.vstack([by_sector.sum(axis=0), by_sector[largest]])[
        : None if by_index.shape[1] > 1 else 1
    ]
    means /= np.linalg.norm(means, axis=1, keepdims=True) + 1e-300
    if table.df:
        means = np.column_stack([0.6 * means, np.full(len(means), 0.8)])
    shares = np.r_[max(len(means) - 1, 1), np.ones(len(means) - 1)]
    means *= special.ndtri(min(tail, 0.3))
    return Shifts(means=means, widths=np.ones(len(means)), shares=shares / shares.sum(), target=0.0)


def _fitted(sampler: LoanSampler, shifts: Shifts, rng: np.random.Generator) -> Shifts:
    book, loadings = sampler.thinned
    for _ in range(_FITS):
        points, weights = shifts.draw(rng, _FITTED_POINTS)
        bounds = log_bounds(book, *sampler.factors_at(points, loadings), shifts.target)
        shifts = shifts.fitted(points, weights * np.exp(bounds - bounds.max()))
    return shifts
