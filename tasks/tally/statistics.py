"""VaR, RVaR and ES of each loss given the crisis event: CoVaR, CoRVaR and CoES.

Each column, a position or the portfolio, is cut at a provisional quantile. The mass beyond the
cut, the excess over it and the density at it are all sums, which move to the true quantile q by

    q = cut + (mass − tail)/density
    tail × ES = tail × q + excess − (q − cut)(mass + tail)/2

A pilot run places the cuts, and each round refines them. The same sums on the event's planes move
the event itself to the true VaR. For the VaR event, the pilot's slopes do that. This is only
second-order in q for RVaR and ES. VaR itself comes from `quantiles`, if the plan has a grid.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ..compiled import kernel
from ..question import Question
from . import levels, means, quantiles
from .blocks import Arrays, Block, Shapes, Weighted, effective_count, ratio
from .levels import Term
from .means import Count

_WINDOW = 1.4  # the density's window runs from tail × this to tail / this
_ENOUGH_BEYOND = 150
_MOST_VALUES = 2e7
_NEAR_TOP = 0.05
_THIN, _AMPLE = 2.0, 1e6  # see `thin_columns`


class Part(IntEnum):
    """The sums kept for each cut."""

    MASS = 0
    EXCESS = 1
    DENSITY = 2
    SQUARE = 3  # of the weights behind the mass


DIMENSIONS = {
    "cut": ("cut_number", "column"),
    "cut_window": ("cut_number", "column", "end"),  # relative to the cut; empty if it is certain
    "cut_slope": ("cut_number", "column"),  # in the VaR event's threshold
    "statistic_slope": ("column",),
    "cut_draws": (),  # how many of the run's own draws the first cuts are worth
    "cut_sum": ("cut_number", "column"),
    "beyond": ("region", "cut_number", "column", "part"),  # in the event, and on each plane
    "grid": ("column", "knot"),
    "grid_mass": ("region", "column", "knot"),  # from each knot to the next
}
LABELS = {"part": tuple(part.name.lower() for part in Part)}

Pilot = Callable[[Arrays, int], list[Block]]  # from changes to the plan, and a chunk's number


def shapes(question: Question, plan: Arrays) -> Shapes:
    """The shapes of one replicate's sums."""
    cuts = _tails(question).shape
    grid = {"grid_mass": (1 + _planes(question), *plan["grid"].shape)} if "grid" in plan else {}
    return {"cut_sum": cuts, "beyond": (1 + _planes(question), *cuts, len(Part)), **grid}


def has_quantiles(question: Question) -> bool:
    """Whether any column's statistic is VaR."""
    return any(statistic.name == "var" for statistic in question.statistics)


def first_plan(question: Question, plan: Arrays, pilot: Pilot, most_draws: int) -> Arrays:
    """Place the cuts, from as many of the pilot's chunks as it takes."""
    parts: list[Weighted] = []
    draws = chunks = weight = square = density = 0
    while draws < most_draws and sum(part.losses.size for part in parts) < _MOST_VALUES:
        for block in pilot({}, chunks):
            parts.append(block.event.counted())
            draws, weight = draws + block.draws, weight + block.event.weights.sum()
            square += block.event.weights @ block.event.weights
            density += block.planes[0].density if block.planes else 0
        chunks += 1
        if weight**2 * _tails(question).min() > _ENOUGH_BEYOND * square:
            break
    if sum(len(part.weights) for part in parts) < 20:
        raise InputError(
            f"too few of {draws:,} trial draws fell in the crisis event to estimate a statistic "
            "given it. Widen the event, or use method 'auto'."
        )
    points, tails = Weighted.joined(parts), _tails(question)[0]
    described, values = _describe(question, points)
    cuts, windows = described[..., 0], described[..., 1:] - described[..., :1]
    grid = {"grid": quantiles.grid_for(points, tails)} if has_quantiles(question) else {}
    sizes = np.abs(cuts) + np.r_[plan["spread"], plan["spread"].sum()]
    windows[np.diff(windows)[..., 0] < 1e-9 * sizes] = 0
    cut_slopes, slopes = np.zeros(cuts.shape), np.zeros(values.shape)
    if question.kind == "var":
        step = -0.2 * question.tails[0] * draws / density
        moved = {"threshold": plan["threshold"] + step}
        parts = [block.event.counted() for k in range(chunks) for block in pilot(moved, k)]
        moved_quantiles, moved_values = _describe(question, Weighted.joined(parts))
        cut_slopes, slopes = (moved_quantiles[..., 0] - cuts) / step, (moved_values - values) / step
        windows[:, -1] = 0
    return {
        "cut": cuts,
        "cut_window": windows,
        "cut_slope": cut_slopes,
        "statistic_slope": slopes,
        "cut_draws": np.array(float(draws)),
        **grid,
    }


def add(question: Question, sums: Arrays, plan: Arrays, block: Block) -> None:
    """Add a block to one replicate's sums."""
    names, cuts = _names(question), plan["cut"]
    caps = np.where(names == "es", np.inf, cuts[-1])  # RVaR is indifferent to what lies above
    sums["cut_sum"] += block.draws * cuts
    regions = [block.event, *(plane.points for plane in block.planes)]
    for out, points in zip(sums["beyond"], regions, strict=False):
        _add_points(points.losses, points.weights, cuts, plan["cut_window"], caps, out)
    for out, points in zip(sums.get("grid_mass", ()), regions, strict=False):
        quantiles.add_masses(points.losses, points.weights, plan["grid"], out)


def estimate(question: Question, plan: Arrays, sums: Arrays, averages: Floats) -> Floats:
    """Each column's statistic, given the positions' means in the event."""
    names, tails = _names(question), _tails(question)
    cuts, found, parts = _quantiles(question, plan, sums)
    passed = (found - cuts) * (parts[..., Part.MASS] + tails) / 2
    integrals = tails * found + parts[..., Part.EXCESS] - passed
    ranges = ratio(integrals[..., 0, :] - integrals[..., -1, :], tails[0] - tails[-1])
    values = np.where(names == "es", integrals[..., 0, :] / tails[0], found[..., 0, :])
    values = np.where(names == "rvar", ranges, values)
    for k, beyond in _distributions(question, plan, sums):
        values[..., k] = quantiles.inverted(plan["grid"][k], beyond, tails[0, k])
    if depth := _depth_below_top(question):
        top = sums["scalars"][..., -1, :]
        scale = ratio(top[..., Term.EXCEEDANCE], top[..., Term.DENSITY])
        values[..., -1] = levels.value_at_risk(question, sums)[..., -1] - depth * scale
    if question.kind == "var":
        moved = levels.value_at_risk(question, sums) - levels.mean_thresholds(sums)
        values = values + plan["statistic_slope"] * moved
    averages = np.concatenate([averages, averages.sum(axis=-1, keepdims=True)], axis=-1)
    return np.where(_cut_columns(question, plan), values, averages)


def refined_cuts(question: Question, plan: Arrays, sums: Arrays, updates: Arrays) -> Arrays:
    """The first cuts and the run's own, averaged, at the thresholds in `updates`."""
    cuts, found, _ = _quantiles(question, plan, sums)
    widths, first = np.diff(plan["cut_window"])[..., 0], plan["cut"]
    own = cuts + np.clip(np.nan_to_num(found - cuts), -widths, widths)
    if question.kind == "var":
        first = first + plan["cut_slope"] * (updates["threshold"] - plan["threshold"])
        own = own + plan["cut_slope"] * (updates["threshold"] - levels.mean_thresholds(sums))
    draws = sums["event"][Count.DRAWS]
    return {"cut": np.sort(first + (own - first) * draws / (draws + plan["cut_draws"]), axis=0)}


def effective_draws(question: Question, plan: Arrays, sums: Arrays) -> float:
    """The least effective sample size beyond a cut."""
    parts = sums["beyond"][0][:, _cut_columns(question, plan)]
    return float(
        effective_count(parts[..., Part.MASS], parts[..., Part.SQUARE]).min(initial=np.inf)
    )


def off_grid(question: Question, plan: Arrays, sums: Arrays) -> bool:
    """Whether a quantile lies beyond all of the pilot's draws."""
    tails = _tails(question)[0]
    return any(not x[-1] < tails[k] < x[0] for k, x in _distributions(question, plan, sums))


def thin_columns(question: Question, plan: Arrays, sums: Arrays) -> tuple[int, ...]:
    """Those whose VaR lies where the density is thin, once it rests on a million equal draws.

    Its level is then known to a thousandth, but billions might not fix the loss to the tolerance.
    """
    tails, draws = _tails(question)[0], means.effective_draws(sums)
    spreads = np.sqrt(tails * (1 - tails) / _AMPLE)
    return tuple(
        k
        for k, beyond in (_distributions(question, plan, sums) if draws >= _AMPLE else ())
        if quantiles.thinness(plan["grid"][k], beyond, tails[k], spreads[k]) > _THIN
    )


def _distributions(question: Question, plan: Arrays, sums: Arrays) -> list[tuple[int, Floats]]:
    """Each column whose statistic is VaR, with its probability beyond each knot."""
    if "grid" not in plan:
        return []
    masses, weight = sums["grid_mass"][..., 0, :, :], sums["event"][..., Count.WEIGHT]
    for level, missing, share in _moves_to_var(question, sums):
        on_plane = sums["grid_mass"][..., level + 1, :, :]
        masses, weight = masses + share[..., None, None] * on_plane, weight + missing
    beyond = ratio(np.cumsum(masses[..., ::-1], axis=-1)[..., ::-1], weight[..., None, None])
    wanted = (_names(question) == "var") & _cut_columns(question, plan)
    wanted[-1] &= not _depth_below_top(question)
    return [(k, beyond[..., k, :]) for k in np.flatnonzero(wanted).tolist()]


def _depth_below_top(question: Question) -> float:
    """How far the portfolio's VaR given an RVaR event lies below its top, in log probability.

    It is 0 unless that is so near that the pilot's own top, and so its grid, may fall short.
    """
    statistic = question.statistics[-1]
    if question.kind != "rvar" or statistic.name != "var":
        return 0.0
    depth = float(np.log1p(statistic.tails[0] * (question.tails[0] / question.tails[1] - 1)))
    return depth if depth < _NEAR_TOP else 0.0


def _moves_to_var(question: Question, sums: Arrays) -> Iterator[tuple[int, Floats, Floats]]:
    """For each plane: the weight that the event gains there, and that over the plane's own."""
    for level in range(_planes(question)):
        missing = levels.missing(question, sums)[..., level] * sums["event"][..., Count.DRAWS]
        yield level, missing, ratio(missing, sums["scalars"][..., level, Term.PLANE_WEIGHT])


def _names(question: Question) -> np.ndarray:
    return np.array([statistic.name for statistic in question.statistics])


def _tails(question: Question) -> Floats:
    """The probability beyond each cut. A column with fewer levels repeats its last."""
    count = max(len(statistic.levels) for statistic in question.statistics)
    return (
        1 - np.array([(s.levels * count or (0.5,) * count)[:count] for s in question.statistics]).T
    )


def _planes(question: Question) -> int:
    return 0 if question.kind == "var" else len(question.tails)


def _cut_columns(question: Question, plan: Arrays) -> np.ndarray:
    """Those whose statistic is not simply their mean."""
    return (_names(question) != "mean") & plan["cut_window"].any(axis=-1).all(axis=0)


def _quantiles(question: Question, plan: Arrays, sums: Arrays) -> tuple[Floats, Floats, Floats]:
    """The mean cuts, the quantiles, and the sums per unit of the event's probability."""
    draws = sums["event"][..., Count.DRAWS]
    parts, weight = sums["beyond"][..., 0, :, :, :], sums["event"][..., Count.WEIGHT]
    for level, missing, share in _moves_to_var(question, sums):
        on_plane = sums["beyond"][..., level + 1, :, :, :] * (np.arange(len(Part)) <= Part.EXCESS)
        parts, weight = parts + share[..., None, None, None] * on_plane, weight + missing
    parts = ratio(parts, weight[..., None, None, None])
    cuts = sums["cut_sum"] / draws[..., None, None]
    return (
        cuts,
        cuts + ratio(parts[..., Part.MASS] - _tails(question), parts[..., Part.DENSITY]),
        parts,
    )


def _describe(question: Question, points: Weighted) -> tuple[Floats, Floats]:
    """Each cut's quantile with its window's ends, and each column's statistic.

    VaR is averaged over nearby levels, since by itself it can jump across a gap.
    """
    tails, weights = _tails(question), points.weights / points.weights.sum()
    found, values = np.empty((*tails.shape, 3)), np.empty(tails.shape[1])
    grain = 3 * float(weights @ weights)  # a window must hold a few points
    for k, column in enumerate((*points.losses.T, points.losses.sum(axis=1))):
        order, own = np.argsort(-column), tails[:, k]
        beyond = np.cumsum(weights[order]) - weights[order] / 2
        wanted = np.column_stack([own, np.maximum(own * _WINDOW, own + grain), own / _WINDOW])
        found[:, k] = np.interp(wanted, beyond, column[order])
        cuts = found[:, k, 0]
        integrals = own * cuts + np.maximum(column - cuts[:, None], 0) @ weights
        ranged = ratio(integrals[0] - integrals[-1], own[0] - own[-1])
        near = np.interp(own[0] * np.linspace(0.85, 1.15, 65), beyond, column[order]).mean()
        values[k] = {"es": integrals[0] / own[0], "rvar": ranged}.get(
            question.statistics[k].name, near
        )
    return found, values


@kernel
def _add_points(
    losses: Floats, weights: Floats, cuts: Floats, windows: Floats, caps: Floats, out: Floats
) -> None:
    size = losses.shape[1]
    for row in range(len(weights)):
        weight, total = weights[row], 0.0
        for i in range(size + 1 if weight else 0):
            loss = losses[row, i] if i < size else total
            total += loss
            for k in range(len(cuts)):
                over = loss - cuts[k, i]
                if over > windows[k, i, 0]:
                    if over <= windows[k, i, 1]:
                        out[k, i, 2] += weight / (windows[k, i, 1] - windows[k, i, 0])
                    if over > 0:
                        out[k, i, 0] += weight
                        out[k, i, 1] += weight * (min(loss, caps[i]) - cuts[k, i])
                        out[k, i, 3] += weight * weight
