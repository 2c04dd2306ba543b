"""The ways in which a path can reach its threshold, and a pilot run that weighs them.

The loss builds up steadily, or one period's shock does most of it and raises the volatility of
the rest. That shock is to the main direction, to a leading factor, or to one position.
"""

import math
from typing import cast

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ...draws.paths import PathSampler
from ...tally.blocks import Arrays
from ..lines import tuning
from ..lines.target import Target
from .direction import main_factors, monotone_direction, normalised
from .lines import Parameter
from .path_lines import PathLines
from .sampler import EllipticalSampler

# The parts of the way to the threshold that the one shock and the drift go.
_BLENDS = ((0, 0.6), (0, 1), (0.5, 0.7), (0.75, 0.45), (1, 0.2), (1.4, 0))
_FEEDBACK = 1.5  # about how much later periods add to an early shock's effect
_MOST_JUMPS = 128


def run_pilot(target: Target, sampler: PathSampler, rng: np.random.Generator) -> Arrays:
    """The plan for the first round."""
    plan, floors = _first_mixture(target, sampler, rng)
    draws, settings = int(np.clip(1_000_000 // sampler.size, 2048, 8192)), plan["mixture"]
    lines_sampler = PathLines(sampler, plan)
    lines, crossings = target.explore(lines_sampler, rng, draws)
    costs = np.zeros(draws)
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
        ratios = lines.ratios * lines.shares[:, None]
        settings[:, Parameter.WEIGHT] = tuning.tuned_weights(
            settings[:, Parameter.WEIGHT], floors, ratios, costs
        )
    return plan | found


def _first_mixture(
    target: Target, sampler: PathSampler, rng: np.random.Generator
) -> tuple[Arrays, Floats]:
    """The plan before tuning, and the weights that tuning may not go below."""
    daily = cast(EllipticalSampler, sampler.daily)
    periods, tail = sampler.horizon.periods, float(target.tails[-1])
    df = daily.copula.mixing_df
    latent = daily.copula.latent
    signs = np.sign(daily.portfolio.exposures)
    gradient, half = daily.losses.spreads * signs, 1.0 if math.isinf(df) else df / 2
    main = normalised(gradient, daily.correlation)
    line = monotone_direction(gradient, daily.signs, daily.correlation, daily.normals.factor)
    main = main if main.any() else line
    indices = tuning.tail_indices(daily, tail / periods)
    widths = np.sqrt(1 + (target.kind == "es") / (indices - 1) / (1 + 10 / df))
    shape = half * (1 - (target.kind == "es") / indices.min())
    far = float(latent.upper_quantile(np.array(tail / periods)))
    steady = -special.ndtri(tail) / math.sqrt(periods)
    if (slant := daily.slant) is not None:  # a skewed normal varies less
        explained = (main @ daily.correlation @ slant) ** 2 / (
            1 + slant @ daily.correlation @ slant
        )
        steady *= math.sqrt(1 - 2 / math.pi * explained)
    directions, rows = [], []

    def add(
        direction: Floats,
        weight: float,
        floor: float,
        distance: float,
        drift: float,
        width: float = 1.0,
    ) -> None:
        gamma_law = shape if distance else half, half * (1 + distance**2 / df)
        directions.append(direction)
        rows.append((weight, distance, width, *gamma_law, 0, floor, drift))

    add(main, 0.05, 0.03, 0, 0)
    for shock, drift in _BLENDS:
        add(main, 0.12, 0.02, shock * far, drift * steady, widths.max() if shock >= 1 else 1)
    factors = main_factors(daily.losses.spreads, daily.correlation, rng)
    for factor in (*factors, *-factors):
        add(factor, 0.015, 0.003, 0.8 * far, 0.3 * steady)
    gap = float(target.gaps[-1]) / _FEEDBACK
    jumps = tuning.Jumps.to(daily, gap, tail / periods, (target.kind == "es") & (indices <= 3))
    jumps = jumps._make(part[np.argsort(-jumps.effects)[:_MOST_JUMPS]] for part in jumps)
    reaches = latent.upper_quantile(np.clip(jumps.chances, 1e-9 * tail, 0.3))
    for asset, reach, weight, floor in zip(
        jumps.assets, reaches, *jumps.weights(True), strict=True
    ):
        axis = (np.arange(daily.size) == asset) * signs
        add(axis, max(weight / 2, floor), floor, reach, 0.3 * steady, max(widths.item(asset), 1.1))

    table = np.array(rows)
    table[:, Parameter.WEIGHT] /= table[:, Parameter.WEIGHT].sum()
    plan = {
        "line": line,
        "direction": np.array(directions),
        "mixture": table[:, :-2].copy(),
        "drift": table[:, -1].copy(),
        "tail_width": np.array(widths.max()),
    }
    return plan, table[:, -2]
