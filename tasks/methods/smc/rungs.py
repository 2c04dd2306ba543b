"""What the populations show at each rung of the ladder: an allocation, and their own health."""

from enum import IntEnum

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.measures.risk import RiskMeasure
from ...question import Question
from ...tally import levels
from ...tally.blocks import Arrays, Shapes, effective_count, ratio
from ...tally.levels import Term
from .populations import Particles

_FEWEST_POPULATIONS, _MOST_COLLAPSED, _LEAST_SHARE = 25, 0.1, 0.02


class Health(IntEnum):
    """The sums over populations that are kept for each rung."""

    POPULATIONS = 0
    COLLAPSED = 1  # those with no particle left
    EFFECTIVE_PARTICLES = 2  # before resampling
    MASS = 3  # the normalising constant times the population's size
    MASS_SQUARE = 4


DIMENSIONS = {
    "rung_scalars": ("rung", "term"),
    "rung_plane": ("rung", "asset"),
    "rung_tail": ("rung", "asset"),
    "rung_health": ("rung", "health"),
}
LABELS = {"health": tuple(health.name.lower() for health in Health)}


def shapes(rungs: int, size: int) -> Shapes:
    """The shapes of one replicate's sums."""
    lengths = {"term": len(Term), "asset": size, "health": len(Health)}
    return {name: (rungs, lengths[axis]) for name, (_, axis) in DIMENSIONS.items()}


def places(question: Question, tails: Floats) -> Integers:
    """The rungs that are the question's own levels."""
    return np.abs(tails - question.tails[:, None]).argmin(axis=1)


def sums_at(
    threshold: float, weighed: Particles, inside: Particles, landed: Particles | None
) -> Arrays:
    """One rung's sums by population: from the particles before resampling, after, and landed."""
    masses, own = weighed.masses(), inside.masses()
    scalars, plane = np.zeros((len(own), len(Term))), np.zeros((len(own), inside.losses.shape[1]))
    scalars[:, Term.DRAWS], scalars[:, Term.THRESHOLD] = inside.sizes, inside.sizes * threshold
    scalars[:, Term.EXCEEDANCE] = scalars[:, Term.TAIL_WEIGHT] = own
    if landed is not None:
        scalars[:, Term.DENSITY] = scalars[:, Term.PLANE_WEIGHT] = landed.masses()
        scalars[:, Term.PLANE_SQUARE], plane = landed.squares(), landed.sums()
    health = np.ones(len(own)), masses == 0, weighed.effective(), masses, masses**2
    return dict(
        zip(DIMENSIONS, (scalars, plane, inside.sums(), np.column_stack(health)), strict=True)
    )


def allocation_at(rung: int, measure: RiskMeasure, plan: Arrays, sums: Arrays) -> Floats:
    """The contributions to VaR or ES at the rung's exact level, or the means in its set."""
    scalars, tail = sums["rung_scalars"][..., [rung], :], sums["rung_tail"][..., rung, :]
    if not measure.levels:
        return ratio(tail, scalars[..., Term.TAIL_WEIGHT])
    own = {"scalars": scalars, "plane": sums["rung_plane"][..., [rung], :], "tail": tail}
    return levels.contributions(Question(measure), own, plan["rung_slope"][[rung]])


def probability_at(rung: int, sums: Arrays) -> Floats:
    """That of the rung's set."""
    scalars = sums["rung_scalars"][..., rung, :]
    return scalars[..., Term.EXCEEDANCE] / scalars[..., Term.DRAWS]


def survivors(sums: Arrays) -> Floats:
    """The populations that reached the last rung."""
    last = sums["rung_health"][..., -1, :]
    return last[..., Health.POPULATIONS] - last[..., Health.COLLAPSED]


def effective_shares(sums: Arrays) -> Floats:
    """Each rung's effective sample size before resampling, as a share of the particles."""
    effective = sums["rung_health"][:, Health.EFFECTIVE_PARTICLES]
    return effective / sums["rung_scalars"][:, Term.DRAWS]


def health_review(
    question: Question, sums: Arrays
) -> tuple[list[str], list[str], dict[str, float]]:
    """Warnings that more draws may settle, those that they will not, and diagnostics."""
    populations, collapsed, _, mass, square = sums["rung_health"][-1]
    worth, least = float(effective_count(mass, square)), float(effective_shares(sums).min())
    unsettled, faults, advice = [], [], "Use the default options, or method 'auto'."
    if collapsed > _MOST_COLLAPSED * populations:
        unsettled.append(
            f"{collapsed:.0f} of the {populations:.0f} populations collapsed: none of their "
            "particles reached the next level. Raise draws, or put the levels closer together."
        )
    if worth < _FEWEST_POPULATIONS:
        unsettled.append(
            f"The weights are degenerate: the populations' normalising constants are worth only "
            f"{worth:.0f} equal ones, too few to trust the standard errors. Raise draws or "
            "options.sweeps."
        )
    found = (
        sums["scalars"][:, Term.EXCEEDANCE] / sums["scalars"][:, Term.DRAWS]
        if question.tails.size
        else question.tails
    )
    if (found > 2 * question.tails).any() or (2 * found < question.tails).any():
        unsettled.append(
            f"The particles give the tail a probability of {found[-1]:.2g}, where the pilot found "
            f"{question.tails[-1]:.2g}. The weights may be degenerate, and the result far off. "
            "Raise draws, with the default kernel."
        )
    if least < _LEAST_SHARE:
        faults.append(
            f"The weights are degenerate: at one level only {least:.2%} of the particles count, so "
            f"the result and its standard errors may both be too low. {advice}"
        )
    diagnostics = {
        "populations": int(populations),
        "collapsed_populations": int(collapsed),
        "effective_populations": worth,
        "least_effective_share": least,
    }
    return unsettled, faults, diagnostics
