"""A pilot run that learns how one period moves a path, and weighs the ways to the threshold."""

import math
from typing import TypeVar, cast

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ..jumps import jump_masses
from ..lines import tuning
from ..lines.target import Target
from ..paths import PathSampler
from .bridge import Bins, bin_edges
from .direction import main_factors, monotone_direction, normalise
from .path_lines import PathLines
from .sampler import EllipticalSampler
from .steered_paths import Gauge, PathMixture

_STEP_DRAWS = 128  # in each bin
_EARLY, _ECHO = 0.6, 2.0  # the share of the way that a jump needs, and its later loss in deviations
_FLOORS = np.array([0.1, 0.1, 0.1, 0.05, 0.05])  # of the components' weights

Tuned = TypeVar("Tuned", bound=PathMixture)


def run_pilot(target: Target, sampler: PathSampler, rng: np.random.Generator) -> Plan[PathMixture]:
    """The plan for the first round."""
    mixture = first_mixture(sampler, target.kind, target.thresholds, float(target.tails[-1]), rng)
    draws = tuning.pilot_draws(sampler.size)
    # The bridge aims at a threshold, so one that the presample hardly saw is found first.
    if not target.stated and target.tails[0] * target.presample.draws < 20:
        for _ in range(3):
            target.explore(PathLines(sampler, mixture, target.thresholds[0]), rng, draws)
    lines_sampler = PathLines(sampler, mixture, target.thresholds[0])
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    costs = np.zeros(2 * draws)
    for crossing in (crossing for crossing in crossings if crossing.weights.any()):
        beyond = lines_sampler.beyond(lines, crossing)
        costs += tuning.costs(crossing) * (1 if target.kind == "var" else 0.1)
        costs += (
            (beyond.weights / beyond.weights.sum()) ** 2
            if target.kind == "var"
            else tuning.costs(beyond)
        )
    found = target.plan(lines_sampler, lines, crossings)
    if costs.any():
        mixture = tuned(mixture, lines.ratios * lines.shares[:, None], costs)
    return found.with_tuning(mixture)


def tuned(mixture: Tuned, ratios: Floats, costs: Floats) -> Tuned:
    """The mixture with the shares that suit points of these costs and density ratios to it."""
    floors = _FLOORS.copy()
    floors[2] *= mixture.jump_masses.any()
    return mixture.replace(shares=tuning.tune_weights(mixture.shares, floors, ratios, costs))


def lines_for(sampler: PathSampler, plan: Plan) -> PathLines:
    """The plan's lines. Format version 1 has no bridge, and any gives the same means."""
    mixture = plan.tuning
    if not isinstance(mixture, PathMixture):
        mixture = first_mixture(sampler, "es", plan.threshold, 1e-3, np.random.default_rng(0))
    return PathLines(sampler, mixture, plan.threshold[0])


def first_mixture(
    sampler: PathSampler,
    kind: str,
    thresholds: Floats,
    tail: float,
    rng: np.random.Generator,
    *,
    monotone: bool = True,
) -> PathMixture:
    """The mixture before tuning. Its line is the main direction, unless it must be `monotone`."""
    daily, periods = cast(EllipticalSampler, sampler.daily), sampler.horizon.periods
    gradient, correlation = daily.losses.table.sizes, daily.correlation
    line = main = normalise(gradient, correlation)
    if monotone:
        line = monotone_direction(gradient, daily.signs, correlation, daily.normals.factor)
    main = main if main.any() else line
    (factor,) = main_factors(daily.losses.spreads, correlation, rng, 1)
    edges, centre = bin_edges(tail / periods), daily.losses.medians.sum()
    gaps, echoes = (thresholds - periods * centre) * _EARLY, _ECHO * sampler.echoes()
    masses = jump_masses(daily, centre + gaps, tail / periods, bounded=kind != "es", echoes=echoes)
    weights = np.array([7.0, 5, 3, 4, 1] if kind == "var" else [2.0, 10, 3, 4, 1])
    weights[2] *= masses.any()
    indices, df = tuning.tail_indices(daily, tail / periods), daily.copula.mixing_df
    return PathMixture(
        line=line,
        main=main,
        factor=factor if factor.any() else main,
        bin_edges=edges,
        steps=_steps(sampler, main, Bins(daily.law_along(main), edges), rng),
        by_loss=kind == "es",
        shares=weights / weights.sum(),
        jump_masses=masses,
        tail_width=math.sqrt(1 + (kind == "es") / (indices.min() - 1) / (1 + 10 / df)),
    )


def _steps(sampler: PathSampler, main: Floats, bins: Bins, rng: np.random.Generator) -> Floats:
    """What a first period adds to the total and does to its volatility, by bin and draw."""
    daily, gauge, steps = cast(EllipticalSampler, sampler.daily), Gauge(sampler, main), []
    seed, shares = rng.integers(2**62), (np.arange(_STEP_DRAWS) + 0.5) / _STEP_DRAWS
    for number in range(len(bins.chances)):
        same = np.random.default_rng(seed)  # noise between the bins would go into every weight
        readings = bins.readings(np.full(_STEP_DRAWS, number), shares)
        paths = sampler.start(_STEP_DRAWS)
        sampler.advance(paths, daily.points_along(same, main, readings, 2), same)
        steps.append([gauge.totals(paths, 1), gauge.volatilities(paths)])
    return np.nan_to_num(np.array(steps).transpose(1, 0, 2), nan=1e30).clip(-1e30, 1e30).copy()
