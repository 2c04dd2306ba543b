"""What each construction of copulas brings: its draws and densities, its lines, and its moves.

A copula names its `construction`, and methods look it up here. They never test a copula's type.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ..tally.blocks import Arrays
from .curved import elliptical as revalued_elliptical
from .curved import lines as revalued_lines
from .curved import warm_start as curved_start
from .curved.frailty import FrailtyRevaluedLines
from .curved.pilot import elliptical_pilot as revalued_pilot
from .curved.pilot import frailty_pilot as revalued_frailty_pilot
from .elliptical import controls, direction, leading, path_pilot, steered_paths, warm_start
from .elliptical import lines as elliptical_lines
from .elliptical import pilot as elliptical_pilot
from .elliptical.moves import EllipticalMoves
from .elliptical.sampler import EllipticalSampler
from .elliptical.skewed import SkewedMoves, SkewedSampler
from .frailty import lines as frailty_lines
from .frailty import pilot as frailty_pilot
from .frailty.moves import FrailtyMoves
from .frailty.sampler import FrailtySampler
from .lines.target import Target
from .markov.moves import Moves
from .paths import PathSampler
from .revalued import RevaluedSampler
from .sampler import Sampler


@dataclass(frozen=True)
class WarmStarts:
    """How a series of solves makes its first plan, and carries that to the next sampler."""

    first_plan: Callable[[Target, Any, np.random.Generator, bool], Arrays]
    carried_plan: Callable[[Arrays, Floats, Any, np.random.Generator], Arrays | None]


@dataclass(frozen=True)
class LineFamily:
    """A pilot run makes the plan, from which the lines are drawn."""

    pilot: Callable[[Target, Any, np.random.Generator], Arrays]
    lines: Callable[[Any, Arrays], Any]
    warm_start: WarmStarts | None = None


@dataclass(frozen=True)
class Construction:
    """All that the methods need of a kind of copula."""

    sampler: Callable[[Portfolio, Any], Sampler]
    moves: Callable[[Any, Floats], Moves]
    lines: LineFamily
    revalued_lines: LineFamily  # for positions that are not linear
    path_lines: LineFamily | None = None  # over several periods
    #: From the copula and the exposures' signs: whether a line exists on which no loss falls.
    has_line: Callable[[Any, Floats], bool] = lambda copula, signs: True


_ELLIPTICAL = Construction(
    EllipticalSampler,
    EllipticalMoves,
    LineFamily(
        elliptical_pilot.run_pilot,
        elliptical_lines.EllipticalLines,
        WarmStarts(warm_start.first_plan, warm_start.carried_plan),
    ),
    LineFamily(
        revalued_pilot,
        revalued_elliptical.EllipticalRevaluedLines,
        WarmStarts(curved_start.first_plan, curved_start.carried_plan),
    ),
    LineFamily(path_pilot.run_pilot, path_pilot.lines_for),
    direction.has_monotone_direction,
)
CONSTRUCTIONS = {
    "elliptical": _ELLIPTICAL,
    "skewed": replace(_ELLIPTICAL, sampler=SkewedSampler, moves=SkewedMoves),
    "frailty": Construction(
        FrailtySampler,
        FrailtyMoves,
        LineFamily(frailty_pilot.run_pilot, frailty_lines.FrailtyLines),
        LineFamily(revalued_frailty_pilot, FrailtyRevaluedLines),
    ),
}
#: Those of the arrays in the lines' plans.
LINE_DIMENSIONS = (
    elliptical_lines.DIMENSIONS
    | controls.DIMENSIONS
    | leading.DIMENSIONS
    | frailty_lines.DIMENSIONS
    | steered_paths.DIMENSIONS
    | revalued_lines.DIMENSIONS
    | revalued_elliptical.DIMENSIONS
)
LINE_LABELS = {"setting": tuple(parameter.name.lower() for parameter in elliptical_lines.Parameter)}


def construction_of(portfolio: Portfolio) -> Construction:
    """That of the portfolio's copula."""
    return CONSTRUCTIONS[portfolio.model.copula.construction]


def unit_sampler(portfolio: Portfolio) -> Sampler:
    """The sampler of one period of a unit of each of its factors. Its table takes the time."""
    return construction_of(portfolio).sampler(portfolio.units, portfolio.model.copula)


def sampler_for(portfolio: Portfolio, units: Sampler | None = None) -> Any:
    """The portfolio's `Sampler`, `PathSampler` or `RevaluedSampler`, on its `unit_sampler`."""
    units = units or unit_sampler(portfolio)
    if not portfolio.linear:
        return RevaluedSampler(portfolio, units)
    daily = units.holding(portfolio)
    return daily if portfolio.horizon.periods == 1 else PathSampler(daily, portfolio.horizon)


def moves_for(sampler: Sampler, line: Floats | None = None) -> Moves:
    """The Markov moves of the sampler's latent vector."""
    return construction_of(sampler.portfolio).moves(sampler, np.zeros(0) if line is None else line)
