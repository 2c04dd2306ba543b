"""VaR, RVaR and ES from sums over fixed cells of a loss, whatever the shape of its law.

A pilot places narrow cells around each level, and gives every atom that it meets a cell of its own.
The run's draws then say in which cell the level falls. That cell enters ES pro rata (Acerbi and
Tasche 2002), so nothing is divided by a density, and a loss may move in steps or have gaps.
Contributions to VaR are the atom's means, or else a local polynomial through the cells' means.
"""

import numpy as np
from scipy import special

from ...models.arrays import Floats
from .blocks import Weighted, effective_count, ratio
from .plan import CellPlan, Plan
from .sketch import Sketch
from .sums import CellMass, Sums

PRO_RATA_ERROR = 1e-4  # relative, from taking part of a cell at the whole cell's mean
OFFSETS = np.r_[-2.5, -1.6, -1.1, -0.8, np.linspace(-0.6, 0.6, 21), 0.8, 1.1, 1.6]  # in logits
_FEWEST_TIED, _LIGHTEST, MOST_ATOMS = 3, 0.002, 40  # the second is a share of the tail
_HEAVY = 0.02  # of the tail: no polynomial is fitted across an atom as heavy as that
_REACHES = (-4.0, -2.0, 2.0, 4.0)  # standard errors of the level, at which the interval must hold


def place_cells(
    pilot: Sketch,
    tails: Floats,
    tie: float,
    offsets: Floats = OFFSETS,
    most_atoms: int = MOST_ATOMS,
) -> CellPlan:
    """Narrow cells around each level, and a cell for each atom that the pilot met near one.

    `tails` are the probabilities beyond the levels. Losses within `tie` count as equal.
    """
    values, chances = pilot.values, pilot.counts / pilot.counts.sum()
    ties = tie + 1e-9 * np.abs(values)
    runs = np.cumsum(np.r_[0, -np.diff(values) > 0.01 * ties[1:]])
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    masses, tied = np.bincount(runs, chances), np.bincount(runs) >= _FEWEST_TIED
    edges, atoms = [], []
    for tail in tails:
        wanted = special.expit(special.logit(tail) + offsets)
        met = np.searchsorted(np.cumsum(masses), wanted).clip(max=len(masses) - 1)
        near = np.arange(met[0], met[-1] + 1)
        near = near[tied[near] & (masses[near] >= _LIGHTEST * min(tail, 1 - tail))]
        distances = np.abs(np.cumsum(masses)[near] - tail) + tail / 10
        atoms += near[np.argsort(distances / masses[near], kind="stable")[:most_atoms]].tolist()
        edges += [values[firsts[met]] + ties[firsts[met]]]
    lasts = np.r_[firsts[1:], len(values)] - 1  # a table's rounding can spread an atom a little
    lows, highs = (values - ties)[lasts[atoms]], (values + ties)[firsts[atoms]]
    lowest = np.searchsorted(-values[firsts], -np.min(edges))
    every = np.unique(np.r_[np.hstack(edges), lows, highs, (values - ties)[lasts[lowest]]])
    centres, reaches = (lows + highs) / 2, (highs - lows - ties[firsts[atoms]]) / 2
    every = every[~(np.abs(every[:, None] - centres) < reaches).any(axis=1)]
    on_atoms = np.isin(np.arange(len(every)), np.searchsorted(every, centres) - 1)
    return CellPlan(edges=every, atoms=1.0 * on_atoms)


def first_plan(pilot: Sketch, tails: Floats, cells: CellPlan) -> Plan:
    """The plan with those cells, in which each threshold is atop the pilot's cell for its level."""
    places = np.searchsorted(cells.edges, pilot.values)
    masses = np.bincount(places, pilot.counts, len(cells.edges) + 1)[1:] / pilot.counts.sum()
    return _with_thresholds(Plan(cells=cells), cells.edges, masses, tails)


def move_thresholds(tails: Floats, plan: Plan, cells: CellPlan, sums: Sums) -> Plan:
    """The plan with each threshold atop the cell that the run's own draws put its level in."""
    return _with_thresholds(plan, cells.edges, _masses(sums), tails)


def add(sums: Sums, plan: CellPlan, points: Weighted) -> None:
    """Add points, all of which lie above the lowest edge, to one replicate's sums."""
    cells = (np.searchsorted(plan.edges, points.losses.sum(axis=1)) - 1).clip(0)
    by_cell = (cells == np.arange(len(plan.edges))[:, None]) * points.weights
    sums.cell_mass[...] += np.column_stack([by_cell.sum(axis=1), by_cell @ points.weights])
    sums.cell_loss[...] += by_cell @ points.losses


def shares_between(masses: Floats, tails: Floats) -> Floats:
    """Each cell's weight in the mean loss beyond a level, or between two.

    It is NaN if the first level lies below all the cells.
    """
    beyond = _beyond(masses)
    lower, upper = (np.clip(tail - beyond, 0, masses) for tail in np.r_[tails, 0][:2])
    reached = masses.sum(axis=-1, keepdims=True) >= tails[0]
    return np.where(reached, (lower - upper) / (tails[0] - tails[1:].sum()), np.nan)


def tail_means(tails: Floats, sums: Sums) -> Floats:
    """The contributions to ES, or with two levels to RVaR."""
    return _mixed(shares_between(_masses(sums), tails), sums)


def at_var(
    tail: float, plan: CellPlan, sums: Sums, width: float, degree: int, cell: int | None = None
) -> Floats:
    """The contributions to VaR. Away from an atom, the cells within `width` logits count.

    Replicates that are left out share one `cell` for the level, so that their spread is smooth.
    """
    masses, edges = _masses(sums), plan.edges
    usual = masses.reshape(-1, len(edges)).mean(axis=0)
    cell = _cell_of(usual, tail) if cell is None else cell
    if usual.sum() < tail or cell == len(edges) - 1 or not masses[..., cell].all():
        return np.full(sums.cell_loss[..., 0, :].shape, np.nan)
    if plan.atoms[cell]:
        return _mixed(np.eye(len(edges))[cell], sums)
    beyond, span = _beyond(masses), edges[cell + 1] - edges[cell]
    ends = [np.maximum(beyond[..., cell] + k * masses[..., cell], tail / 100) for k in (0, 1)]
    var = edges[cell + 1] - span * np.log(tail / ends[0]) / np.log(ends[1] / ends[0])
    middles = special.logit(np.clip(beyond + masses / 2, 1e-300, 1 - 1e-16))
    closeness = np.maximum(1 - ((middles - special.logit(tail)) / width) ** 2, 0)
    closeness[..., cell] = np.maximum(closeness[..., cell], 0.5)
    regions = np.cumsum(plan.atoms * (usual > _HEAVY * tail))
    counted = (regions == regions[cell]) & (plan.atoms == 0)
    weights = masses * closeness * counted * (np.arange(len(edges)) < len(edges) - 1)
    offsets = _over_masses(sums.cell_loss.sum(axis=-1), sums) - var[..., None]
    scales = np.sqrt(ratio(np.sum(weights * offsets**2, -1), weights.sum(axis=-1))) + 1e-300
    powers = (offsets * (weights > 0) / scales[..., None])[..., None] ** np.arange(degree + 1)
    weighted = (powers * (weights / weights.sum(axis=-1, keepdims=True))[..., None]).swapaxes(
        -1, -2
    )
    ridge = np.diag([0, 1e-9, 1e-4][: degree + 1])  # for a level with too few cells around it
    return _mixed(np.linalg.solve(weighted @ powers + ridge, weighted)[..., 0, :], sums)


def var_doubts(tail: float, plan: CellPlan, sums: Sums, width: float, degree: int) -> list[Floats]:
    """The errors of `at_var` that replicates cannot show: the polynomial's, and the cell's.

    Within its own error the level may lie in another cell, and so across a jump.
    """
    masses, draws = _masses(sums), sums.event[0]
    cell, found = _cell_of(masses, tail), at_var(tail, plan, sums, width, degree)
    squares = sums.cell_mass[cell + 1 :, CellMass.SQUARE].sum() / draws
    error = np.sqrt(max(squares - masses[cell + 1 :].sum() ** 2, 0) / draws)
    if cell + 1 < len(masses) and plan.atoms[cell]:  # its far side has an error too
        error = max(error, tail / np.sqrt(max(_effective(sums.cell_mass[cell:]), 1)))
    jumps = [0 * found]
    for reach in _REACHES:
        moved = float(np.clip(tail + reach * error, tail / 2, (1 + tail) / 2))
        there, here = (at_var(moved, plan, sums, width, degree, k) for k in (None, cell))
        jumps.append(np.nan_to_num(there - here) / abs(reach))
    narrower = at_var(tail, plan, sums, width / 2, degree)
    return [max(jumps, key=lambda jump: float(jump @ jump)), (narrower - found) / 2 * (degree > 1)]


def on_an_atom(tails: Floats, plan: CellPlan, sums: Sums) -> bool:
    """Whether any level falls within an atom."""
    return any(plan.atoms[_cell_of(_masses(sums), tail)] for tail in tails)


def effective_draws(tails: Floats, plan: CellPlan, sums: Sums, width: float | None) -> float:
    """The sample size behind the tail, or given the `width` in logits, that behind VaR."""
    masses = _masses(sums)
    cell, places = _cell_of(masses, tails[-1]), np.arange(len(masses))
    if width is None:
        return _effective(sums.cell_mass[cell:])
    middles = special.logit(np.clip(_beyond(masses) + masses / 2, 1e-300, 1 - 1e-16))
    near = (np.abs(middles - special.logit(tails[0])) < width) & (plan.atoms == 0)
    return _effective(sums.cell_mass[(places == cell) | (near & ~plan.atoms[cell].any())])


def _effective(cell_masses: Floats) -> float:
    return float(effective_count(*cell_masses.sum(axis=0)))


def _masses(sums: Sums) -> Floats:
    """Each cell's probability. A replicate that is left out may leave only rounding in one."""
    return np.maximum(sums.cell_mass[..., CellMass.WEIGHT], 0) / sums.event[..., :1]


def _mixed(shares: Floats, sums: Sums) -> Floats:
    """The cells' mean losses, added with those shares."""
    return ((shares * _over_masses(np.ones(1), sums))[..., None, :] @ sums.cell_loss)[..., 0, :]


def _over_masses(values: Floats, sums: Sums) -> Floats:
    return np.nan_to_num(ratio(values, sums.cell_mass[..., CellMass.WEIGHT]))


def _beyond(masses: Floats) -> Floats:
    """The probability above each cell."""
    from_top = np.cumsum(masses[..., :0:-1], axis=-1)[..., ::-1]
    return np.concatenate([from_top, np.zeros((*masses.shape[:-1], 1))], axis=-1)


def _cell_of(masses: Floats, tail: float) -> int:
    """The cell that holds the lower quantile."""
    return int(np.argmax(_beyond(masses) <= tail))


def _with_thresholds(plan: Plan, edges: Floats, masses: Floats, tails: Floats) -> Plan:
    """Each level's cell is its window, so that a statistic's event takes that cell pro rata."""
    cells = np.minimum([_cell_of(masses, tail) for tail in tails], len(edges) - 2)
    windows = np.outer(edges[cells] - edges[cells + 1], [1, 0, 1, 0])
    return plan.replace(threshold=edges[cells + 1], window=windows)
