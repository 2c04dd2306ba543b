"""What each construction of copulas brings: its draws and densities, its lines, and its moves.

A copula names its `construction`, and methods look it up here. They never test a copula's type.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ...models.trees import ASSEMBLED
from ..tally.plan import Plan
from .accounts.sampler import AccountSampler
from .credit.sampler import LoanSampler
from .curved import pilot as curved_pilot
from .curved import warm_start as curved_start
from .curved.elliptical import EllipticalCurvedLines, EllipticalRays
from .curved.frailty import FrailtyCurvedLines, FrailtyRays
from .drawn import DrawnSampler
from .elliptical import direction, path_pilot, warm_start
from .elliptical import pilot as elliptical_pilot
from .elliptical.lines import EllipticalLines
from .elliptical.moves import EllipticalMoves
from .elliptical.plan import EllipticalMixture, Parameter
from .elliptical.renewal import Renewal
from .elliptical.sampler import EllipticalSampler
from .elliptical.skewed import SkewedMoves, SkewedSampler
from .elliptical.steered_paths import PathMixture
from .frailty import pilot as frailty_pilot
from .frailty.lines import FrailtyLines, FrailtyMixture
from .frailty.moves import FrailtyMoves
from .frailty.sampler import FrailtySampler
from .lines.base import LineSampler
from .lines.target import Target
from .markov.moves import Moves
from .paths import PathSampler
from .revalued import RevaluedSampler
from .sampler import Sampler, Tabulation


@dataclass(frozen=True)
class WarmStarts:
    """How a series of solves makes its first plan, and carries that to the next sampler."""

    first_plan: Callable[[Target, Any, np.random.Generator, bool], Plan]
    carry: Callable[[Plan, Floats, Any, np.random.Generator], Plan | None]


@dataclass(frozen=True)
class LineFamily:
    """A pilot run makes the plan, from which the lines are drawn."""

    pilot: Callable[[Target, Any, np.random.Generator], Plan]
    lines: Callable[[Any, Plan], Any]
    warm_start: WarmStarts | None = None


@dataclass(frozen=True)
class Construction:
    """All that the methods need of a kind of copula."""

    sampler: Callable[..., Sampler]  # of a portfolio and its copula
    moves: Callable[[Any, Floats], Moves] | None = None  # it has these if it has a density
    lines: LineFamily | None = None
    curved_lines: LineFamily | None = None  # for positions that are not linear
    path_lines: LineFamily | None = None  # over several periods
    #: From the copula and the exposures' signs: whether a line exists on which no loss falls.
    has_line: Callable[[Any, Floats], bool] = lambda copula, signs: True
    renewal: Callable[[Any], Renewal | None] = lambda sampler: None  # of a linear book


def _from_mixture(lines: Callable[[Any, Any], LineSampler]) -> Callable[[Any, Plan], LineSampler]:
    return lambda sampler, plan: lines(sampler, plan.tuning)


_ELLIPTICAL = Construction(
    EllipticalSampler,
    EllipticalMoves,
    LineFamily(
        elliptical_pilot.run_pilot,
        _from_mixture(EllipticalLines),
        WarmStarts(warm_start.first_plan, warm_start.carry),
    ),
    LineFamily(
        curved_pilot.elliptical_pilot,
        _from_mixture(EllipticalCurvedLines),
        WarmStarts(curved_start.first_plan, curved_start.carry),
    ),
    LineFamily(
        path_pilot.run_pilot,
        path_pilot.lines_for,
        WarmStarts(warm_start.first_path_plan, warm_start.carry_paths),
    ),
    direction.has_monotone_direction,
    Renewal.of,
)
CONSTRUCTIONS = {
    "elliptical": _ELLIPTICAL,
    "skewed": replace(_ELLIPTICAL, sampler=SkewedSampler, moves=SkewedMoves),
    "drawn": Construction(DrawnSampler),
    ASSEMBLED: Construction(DrawnSampler),
    "frailty": Construction(
        FrailtySampler,
        FrailtyMoves,
        LineFamily(frailty_pilot.run_pilot, _from_mixture(FrailtyLines)),
        LineFamily(curved_pilot.frailty_pilot, _from_mixture(FrailtyCurvedLines)),
    ),
}
#: What the `tuning` of a plan for lines may be. Rays come first, as they may hold a path's mixture.
Mixture = EllipticalRays | PathMixture | EllipticalMixture | FrailtyMixture | FrailtyRays
LINE_LABELS = {"setting": tuple(parameter.name.lower() for parameter in Parameter)}


def construction_of(portfolio: Portfolio) -> Construction:
    """The construction of the portfolio's copula."""
    return CONSTRUCTIONS[portfolio.model.copula.construction]


def unit_sampler(portfolio: Portfolio, table: Tabulation = "fine") -> Sampler:
    """The sampler of one period of a unit of each of its factors. Its table takes the time."""
    return construction_of(portfolio).sampler(portfolio.units, portfolio.model.copula, table=table)


def sampler_for(portfolio: Portfolio, units: Sampler | None = None) -> Any:
    """The portfolio's `Simulator`. Unless it is assembled, that is on its `unit_sampler`."""
    if portfolio.of_loans:
        return LoanSampler(portfolio)
    if portfolio.assembled:
        return AccountSampler(portfolio, unit_sampler)
    units = units or unit_sampler(portfolio)
    if not portfolio.linear:
        return RevaluedSampler(portfolio, units)
    daily = units.holding(portfolio)
    return daily if portfolio.horizon.periods == 1 else PathSampler(daily, portfolio.horizon)


def moves_for(sampler: Sampler, line: Floats | None = None) -> Moves:
    """The Markov moves of the sampler's latent vector."""
    moves = construction_of(sampler.portfolio).moves
    assert moves is not None
    return moves(sampler, np.zeros(0) if line is None else line)
