"""What the populations show at each rung, which is one of the nested sets."""

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.measures.risk import RiskMeasure
from ...question import Question
from ...tally import levels
from ...tally.blocks import effective_count, ratio
from ...tally.sums import Health, Sums, Term
from .populations import Particles

_FEWEST_POPULATIONS, _MOST_COLLAPSED, _LEAST_SHARE = 25, 0.1, 0.02


def rung_sums(sums: Sums) -> Sums:
    """The sums that are kept for each rung, without the question's own."""
    return Sums(
        rung_scalars=sums.rung_scalars,
        rung_plane=sums.rung_plane,
        rung_tail=sums.rung_tail,
        rung_health=sums.rung_health,
    )


def places(question: Question, tails: Floats) -> Integers:
    """The rungs that are the question's own levels."""
    return np.abs(tails - question.tails[:, None]).argmin(axis=1)


def sums_at(
    threshold: float, weighed: Particles, inside: Particles, landed: Particles | None
) -> Sums:
    """One rung's sums by population: from the particles before resampling, after, and landed."""
    masses, own = weighed.masses(), inside.masses()
    scalars, plane = np.zeros((len(own), len(Term))), np.zeros((len(own), inside.losses.shape[1]))
    scalars[:, Term.DRAWS], scalars[:, Term.THRESHOLD] = inside.sizes, inside.sizes * threshold
    scalars[:, Term.EXCEEDANCE] = scalars[:, Term.TAIL_WEIGHT] = own
    if landed is not None:
        scalars[:, Term.DENSITY] = scalars[:, Term.PLANE_WEIGHT] = landed.masses()
        scalars[:, Term.PLANE_SQUARE], plane = landed.squares(), landed.sums()
    health = np.ones(len(own)), masses == 0, weighed.effective(), masses, masses**2
    return Sums(
        rung_scalars=scalars,
        rung_plane=plane,
        rung_tail=inside.sums(),
        rung_health=np.column_stack(health),
    )


def allocation_at(rung: int, measure: RiskMeasure, slopes: Floats, sums: Sums) -> Floats:
    """The contributions to VaR or ES at the rung's exact level, or the means in its set."""
    scalars, tail = sums.rung_scalars[..., [rung], :], sums.rung_tail[..., rung, :]
    if not measure.levels:
        return ratio(tail, scalars[..., Term.TAIL_WEIGHT])
    own = Sums(scalars=scalars, plane=sums.rung_plane[..., [rung], :], tail=tail)
    return levels.contributions(Question(measure), own, slopes[[rung]])


def probability_at(rung: int, sums: Sums) -> Floats:
    """The probability of the rung's set."""
    scalars = sums.rung_scalars[..., rung, :]
    return scalars[..., Term.EXCEEDANCE] / scalars[..., Term.DRAWS]


def survivors(sums: Sums) -> Floats:
    """The populations that reached the last rung."""
    last = sums.rung_health[..., -1, :]
    return last[..., Health.POPULATIONS] - last[..., Health.COLLAPSED]


def effective_shares(sums: Sums) -> Floats:
    """Each rung's effective sample size before resampling, as a share of the particles."""
    effective = sums.rung_health[:, Health.EFFECTIVE_PARTICLES]
    return effective / sums.rung_scalars[:, Term.DRAWS]


def health_review(question: Question, sums: Sums) -> tuple[list[str], list[str], dict[str, float]]:
    """Warnings that more draws may settle, those that they will not, and diagnostics."""
    populations, collapsed, _, mass, square = sums.rung_health[-1]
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
        sums.scalars[:, Term.EXCEEDANCE] / sums.scalars[:, Term.DRAWS]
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
