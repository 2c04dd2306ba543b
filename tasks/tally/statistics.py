"""VaR, RVaR and ES of each loss given the crisis event: CoVaR, CoRVaR and CoES.

Each column, a position or the portfolio, is cut at a provisional quantile. The mass beyond the
cut, the excess over it and the density at it are all sums, which move to the true quantile q by

    q = cut + (mass − tail)/density
    tail × ES = tail × q + excess − (q − cut)(mass + tail)/2

A pilot run places the cuts, and each round refines them. The same sums on the event's planes move
the event itself to the true VaR. For the VaR event, the pilot's slopes do that. This is only
second-order in q for RVaR and ES. VaR itself comes from `quantiles`, if the plan has a grid.

A column with an atom near its level has no density to divide by. It is `stepped`: its grid gives
each atom a cell of its own, and all its statistics come from the grid.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ..compiled import kernel
from ..question import Question
from ..records import ABSENT
from . import cells, levels, means, quantiles
from .blocks import Block, Weighted, effective_count, ratio
from .plan import Plan, StatisticPlan
from .sketch import Sketch
from .sums import Count, Part, Sums, Term, bounding_planes

_WINDOW = 1.4  # the density's window runs from tail × this to tail / this
_ENOUGH_BEYOND = 150
_MOST_VALUES = 2e7
_ON_ATOM = 20_000  # points that are enough of an event which lies wholly on an atom
_NEAR_TOP = 0.05
_THIN, _AMPLE = 2.0, 1e6  # see `thin_columns`


Pilot = Callable[[Plan, int], list[Block]]  # from a plan and a chunk's number


def has_quantiles(question: Question) -> bool:
    """Whether any column's statistic is VaR."""
    return any(statistic.name == "var" for statistic in question.statistics)


def first_plan(
    question: Question, plan: Plan, pilot: Pilot, most_draws: int, smooth: bool
) -> StatisticPlan:
    """Place the cuts, from as many of the pilot's chunks as it takes.

    Unless the losses are known to be `smooth`, each column is searched for atoms.
    """
    parts: list[Weighted] = []
    planes: list[list[Weighted]] = []
    draws = chunks = weight = square = density = 0
    while draws < most_draws and sum(part.losses.size for part in parts) < _MOST_VALUES:
        for block in pilot(plan, chunks):
            parts.append(block.event.counted())
            planes.append(
                [plane.points.counted() for plane in block.planes[: bounding_planes(question)]]
            )
            draws, weight = draws + block.draws, weight + block.event.weights.sum()
            square += block.event.weights @ block.event.weights
            density += block.planes[0].density if block.planes else 0
        chunks += 1
        if weight**2 * _tails(question).min() > _ENOUGH_BEYOND * square:
            break
        if not (smooth or weight) and sum(len(x.weights) for own in planes for x in own) > _ON_ATOM:
            break
    if not smooth and bounding_planes(question):
        parts.append(_gained_at_var(question, planes, weight, draws))
    if sum(len(part.weights) for part in parts) < 20:
        raise InputError(
            f"too few of {draws:,} trial draws fell in the crisis event to estimate a statistic "
            "given it. Widen the event, or use method 'auto'."
        )
    points, tails = Weighted.joined(parts), _tails(question)[0]
    described, values = _describe(question, points)
    cuts, windows = described[..., 0], described[..., 1:] - described[..., :1]
    grid = quantiles.grid_for(points, tails) if has_quantiles(question) else ABSENT
    spreads, stepped = np.r_[plan.spread, plan.spread.sum()], ABSENT
    windows[np.diff(windows)[..., 0] < 1e-9 * (np.abs(cuts) + spreads)] = 0
    cut_slopes, slopes = np.zeros(cuts.shape), np.zeros(values.shape)
    if question.kind == "var" and plan.atom is None:
        step = -0.2 * question.tails[0] * draws / density
        moved = plan.replace(threshold=plan.threshold + step)
        parts = [block.event.counted() for k in range(chunks) for block in pilot(moved, k)]
        moved_quantiles, moved_values = _describe(question, Weighted.joined(parts))
        cut_slopes, slopes = (moved_quantiles[..., 0] - cuts) / step, (moved_values - values) / step
    windows[:, -1] *= question.kind != "var"
    if not smooth and (knots := _stepped_grids(question, spreads, points, windows)):
        grid = _with_steps(knots, quantiles.grid_for(points, tails))
        stepped = 1.0 * np.isin(np.arange(len(grid)), list(knots))
        cut_slopes, slopes = cut_slopes * (1 - stepped), slopes * (1 - stepped)
    return StatisticPlan(
        cuts=cuts,
        windows=windows,
        cut_slopes=cut_slopes,
        statistic_slopes=slopes,
        draws=draws,
        grid=grid,
        stepped=stepped,
    )


def _gained_at_var(
    question: Question, planes: list[list[Weighted]], weight: float, draws: int
) -> Weighted:
    """The pilot's points on the lowest plane, with the weight that the event still lacks.

    Where VaR is an atom, that can be all of the event.
    """
    losses, weights = Weighted.joined([own[0] for own in planes])
    lacking = max(draws * (question.tails[0] - question.tails[1:].sum()) - weight, 0)
    return Weighted(losses, weights * lacking / max(weights.sum(), 1e-300)).counted()


def add(question: Question, sums: Sums, plan: StatisticPlan, block: Block) -> None:
    """Add a block to one replicate's sums."""
    names, cuts = _names(question), plan.cuts
    caps = np.where(names == "es", np.inf, cuts[-1])  # RVaR is indifferent to what lies above
    sums.cut_sum[...] += block.draws * cuts
    regions = [block.event, *(plane.points for plane in block.planes)]
    for out, points in zip(sums.beyond, regions, strict=False):
        _add_points(points.losses, points.weights, cuts, plan.windows, caps, out)
    for region, points in enumerate(regions[: len(sums.grid_mass)]):
        totals = sums.grid_loss[region] if sums.grid_loss.size else np.zeros((0, 0))
        quantiles.add_masses(*points, plan.grid, sums.grid_mass[region], totals)


def estimate(question: Question, plan: StatisticPlan, sums: Sums, averages: Floats) -> Floats:
    """Each column's statistic, given the positions' means in the event."""
    names, tails = _names(question), _tails(question)
    cuts, found, parts = _quantiles(question, sums)
    passed = (found - cuts) * (parts[..., Part.MASS] + tails) / 2
    integrals = tails * found + parts[..., Part.EXCESS] - passed
    ranges = ratio(integrals[..., 0, :] - integrals[..., -1, :], tails[0] - tails[-1])
    values = np.where(names == "es", integrals[..., 0, :] / tails[0], found[..., 0, :])
    values = np.where(names == "rvar", ranges, values)
    for k, beyond in _distributions(question, plan, sums):
        if names[k] == "var":
            values[..., k] = quantiles.invert(plan.grid[k], beyond, tails[0, k])
            continue
        masses, totals = (
            _in_event(question, sums, x)[..., k, :] for x in (sums.grid_mass, sums.grid_loss)
        )
        shares = cells.shares_between(np.maximum(masses, 0), question.statistics[k].tails)
        values[..., k] = np.sum(shares * np.nan_to_num(ratio(totals, masses)), axis=-1)
    if depth := _depth_below_top(question, plan):
        top = sums.scalars[..., -1, :]
        scale = ratio(top[..., Term.EXCEEDANCE], top[..., Term.DENSITY])
        values[..., -1] = levels.value_at_risk(question, sums)[..., -1] - depth * scale
    if question.kind == "var":
        moved = levels.value_at_risk(question, sums) - levels.mean_thresholds(sums)
        values = values + plan.statistic_slopes * moved
    averages = np.concatenate([averages, averages.sum(axis=-1, keepdims=True)], axis=-1)
    return np.where(_cut_columns(question, plan), values, averages)


def refine_cuts(
    question: Question, plan: StatisticPlan, sums: Sums, old: Floats, new: Floats
) -> StatisticPlan:
    """Average the first cuts with the run's own, as the thresholds move from `old` to `new`."""
    cuts, found, _ = _quantiles(question, sums)
    widths, first = np.diff(plan.windows)[..., 0], plan.cuts
    own = cuts + np.clip(np.nan_to_num(found - cuts), -widths, widths)
    if question.kind == "var":
        first = first + plan.cut_slopes * (new - old)
        own = own + plan.cut_slopes * (new - levels.mean_thresholds(sums))
    draws = sums.event[Count.DRAWS]
    return plan.replace(cuts=np.sort(first + (own - first) * draws / (draws + plan.draws), axis=0))


def effective_draws(question: Question, plan: StatisticPlan, sums: Sums) -> float:
    """The least effective sample size beyond a cut."""
    parts, stepped = sums.beyond[0], _is_stepped(plan)
    counts = effective_count(parts[..., Part.MASS], parts[..., Part.SQUARE])
    counts = np.where(stepped, _event_draws(question, sums) * _tails(question), counts)
    return float(counts[:, _cut_columns(question, plan)].min(initial=np.inf))


def off_grid(question: Question, plan: StatisticPlan, sums: Sums) -> bool:
    """Whether a quantile lies beyond all of the pilot's draws."""
    tails = _tails(question)[0]
    return any(not x[-1] < tails[k] < x[0] for k, x in _distributions(question, plan, sums))


def thin_columns(question: Question, plan: StatisticPlan, sums: Sums) -> tuple[int, ...]:
    """The columns whose VaR lies where the density is thin, once a million draws back it.

    Its level is then known to a thousandth, but billions might not fix the loss to the tolerance.
    """
    tails, draws = _tails(question)[0], means.effective_draws(sums)
    spreads = np.sqrt(tails * (1 - tails) / _AMPLE)
    return tuple(
        k
        for k, beyond in (_distributions(question, plan, sums) if draws >= _AMPLE else ())
        if not _is_stepped(plan)[k]
        and quantiles.thinness(plan.grid[k], beyond, tails[k], spreads[k]) > _THIN
    )


def _distributions(question: Question, plan: StatisticPlan, sums: Sums) -> list[tuple[int, Floats]]:
    """Each column whose statistic comes from the grid, with its probability beyond each knot."""
    if not plan.grid.size:
        return []
    beyond = np.cumsum(_in_event(question, sums, sums.grid_mass)[..., ::-1], axis=-1)[..., ::-1]
    wanted = ((_names(question) == "var") | _is_stepped(plan)) & _cut_columns(question, plan)
    wanted[-1] &= not _depth_below_top(question, plan)
    return [(k, beyond[..., k, :]) for k in np.flatnonzero(wanted).tolist()]


def _in_event(question: Question, sums: Sums, by_region: Floats) -> Floats:
    """One of the grid's sums, per unit of the event's probability, at the true VaR."""
    found, weight = by_region[..., 0, :, :], sums.event[..., Count.WEIGHT]
    for level, missing, share in _moves_to_var(question, sums):
        on_plane = by_region[..., level + 1, :, :]
        found, weight = found + share[..., None, None] * on_plane, weight + missing
    return ratio(found, weight[..., None, None])


def _depth_below_top(question: Question, plan: StatisticPlan) -> float:
    """How far the portfolio's VaR given an RVaR event lies below its top, in log probability.

    It is 0 unless that is so near that the pilot's own top, and so its grid, may fall short.
    """
    statistic = question.statistics[-1]
    if question.kind != "rvar" or statistic.name != "var" or _is_stepped(plan)[-1]:
        return 0.0
    depth = float(np.log1p(statistic.tails[0] * (question.tails[0] / question.tails[1] - 1)))
    return depth if depth < _NEAR_TOP else 0.0


def _moves_to_var(question: Question, sums: Sums) -> Iterator[tuple[int, Floats, Floats]]:
    """For each plane: the weight that the event gains there, and that over the plane's own."""
    for level in range(bounding_planes(question)):
        missing = levels.missing(question, sums)[..., level] * sums.event[..., Count.DRAWS]
        yield level, missing, ratio(missing, sums.scalars[..., level, Term.PLANE_WEIGHT])


def _names(question: Question) -> np.ndarray:
    return np.array([statistic.name for statistic in question.statistics])


def _tails(question: Question) -> Floats:
    """The probability beyond each cut. A column with fewer levels repeats its last."""
    count = max(len(statistic.levels) for statistic in question.statistics)
    return (
        1 - np.array([(s.levels * count or (0.5,) * count)[:count] for s in question.statistics]).T
    )


def _cut_columns(question: Question, plan: StatisticPlan) -> np.ndarray:
    """A mask of the columns whose statistic is not simply their mean."""
    spread = plan.windows.any(axis=-1).all(axis=0)
    return (_names(question) != "mean") & (spread | _is_stepped(plan))


def _is_stepped(plan: StatisticPlan) -> np.ndarray:
    return plan.stepped > 0 if plan.stepped.size else np.zeros(len(plan.statistic_slopes), bool)


def _event_draws(question: Question, sums: Sums) -> float:
    """The effective draws in the event, which may lie wholly on an atom at VaR."""
    on_planes = levels.effective_draws(sums)[:1] if bounding_planes(question) else ()
    return max([means.effective_draws(sums), *on_planes])


def _stepped_grids(
    question: Question, spreads: Floats, points: Weighted, windows: Floats
) -> dict[int, Floats]:
    """The knots of each column that has an atom near its statistic's levels."""
    columns = [*points.losses.T, *[points.losses.sum(axis=1)] * (question.kind != "var")]
    grids = {}
    for k, (column, statistic) in enumerate(zip(columns, question.statistics, strict=False)):
        if statistic.name != "mean":
            pilot = Sketch.pooled([Sketch(column, points.weights)])
            own = cells.place_cells(pilot, statistic.tails, levels.tie(spreads[k : k + 1]))
            if own.atoms.any() or not windows[:, k].any(axis=-1).all():
                grids[k] = np.union1d(own.edges, column.max() + 2e-9 * abs(column.max()) + 1e-99)
    return grids


def _with_steps(stepped: dict[int, Floats], usual: Floats) -> Floats:
    """A grid with those columns' knots. Shorter rows end in knots that hold nothing."""
    rows = list((dict(enumerate(np.asarray(x) for x in usual)) | stepped).values())
    count = max(map(len, rows))
    padding = [x[-1] + 1e-12 * np.abs(x).max() * np.arange(1, count - len(x) + 1) for x in rows]
    return np.array([np.r_[pair] for pair in zip(rows, padding, strict=True)])


def _quantiles(question: Question, sums: Sums) -> tuple[Floats, Floats, Floats]:
    """The mean cuts, the quantiles, and the sums per unit of the event's probability."""
    draws = sums.event[..., Count.DRAWS]
    parts, weight = sums.beyond[..., 0, :, :, :], sums.event[..., Count.WEIGHT]
    for level, missing, share in _moves_to_var(question, sums):
        on_plane = sums.beyond[..., level + 1, :, :, :] * (np.arange(len(Part)) <= Part.EXCESS)
        parts, weight = parts + share[..., None, None, None] * on_plane, weight + missing
    parts = ratio(parts, weight[..., None, None, None])
    cuts = sums.cut_sum / draws[..., None, None]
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
