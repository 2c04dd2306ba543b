"""What the user should know about a run of chains."""

from typing import Any

import numpy as np

from ....models.errors import name_list
from ....models.portfolio import Portfolio
from ...question import Question
from ...records import Arrays
from ...tally.plan import Plan
from .diagnostics import Mixing, disagreement, suspicious
from .target import ChainTuning

HIGHEST_R_HAT = 1.05
_FEWEST_EFFECTIVE, _FEWEST_BEYOND = 100, 200


def mixing_review(
    question: Question, portfolio: Portfolio, plan: Plan[ChainTuning], traces: Arrays, chains: int
) -> tuple[list[str], dict[str, Any]]:
    """Warnings that more draws may settle, and the diagnostics of the worst asset."""
    draws, quantiles = traces["posterior/loss"], plan.tuning.quantiles
    fixed = np.ptp(quantiles, axis=0) <= 1e-5 * (np.abs(quantiles[0]) + plan.spread)
    mixing, unsettled = Mixing.of(draws, fixed), []

    def names(chosen: np.ndarray) -> str:
        return name_list([portfolio.columns[k] for k in np.flatnonzero(chosen)], 5)

    slow = (mixing.r_hat > HIGHEST_R_HAT) | (
        np.minimum(mixing.ess_bulk, mixing.ess_tail) < _FEWEST_EFFECTIVE
    )
    if slow.any():
        unsettled.append(
            f"The chains have not mixed for {names(slow)}: R-hat is up to "
            f"{mixing.r_hat.max():.2f}, "
            f"and the stored draws are worth as few as {mixing.ess_bulk.min():.0f}. The result "
            "then leans on their starts. Raise draws, or use method 'auto'."
        )
    gaps = np.where(fixed, 0, disagreement(draws, quantiles, plan.tuning.quantile_draws, mixing))
    if gaps.max() > suspicious(len(gaps)):
        unsettled.append(
            f"The chains and the presample disagree about {names(gaps > suspicious(len(gaps)))}, "
            "so one of them has missed a mode. Do not trust the result: compare it with method "
            "'line'."
        )
    # A chain visits the far tail in long, rare excursions, and their error shows only once it has.
    effective = float(mixing.ess_tail.min() * chains) / len(draws)
    beyond = effective * min((s.tails[-1] for s in question.statistics if s.levels), default=np.inf)
    if beyond < _FEWEST_BEYOND and not unsettled:
        unsettled.append(
            f"The states beyond a statistic's level are worth only about {beyond:.0f} independent "
            "ones, too few to trust the standard errors. Raise draws, or use method 'auto'."
        )
    diagnostics = {
        "r_hat": mixing.r_hat.max(),
        "ess_bulk": mixing.ess_bulk.min(),
        "ess_tail": mixing.ess_tail.min(),
        "autocorrelation": mixing.autocorrelation.max(),
        "acceptance_rate": traces["sample_stats/acceptance_rate"].mean(),
        "presample_disagreement": gaps.max(),
    }
    if "sample_stats/energy_error" in traces:
        diagnostics["hamiltonian_error"] = np.median(np.abs(traces["sample_stats/energy_error"]))
    return unsettled, {name: float(value) for name, value in diagnostics.items()}


def ergodicity_warnings(
    question: Question, portfolio: Portfolio, *, crosses_tails: bool
) -> list[str]:
    """Warnings for a chain on the losses, where the conditions of a CLT plainly fail.

    See Koike and Minami (2019, appendix A) and Koike and Hofert (2020, section 3.3.2).
    `crosses_tails` is whether the chain's steps grow with the loss.
    """
    warnings, copula, size = [], portfolio.model.copula, len(portfolio.assets)
    advice = "Compare the result with method 'line' or 'gibbs'."
    if (
        not crosses_tails
        and np.isfinite(
            Question(question.measure, question.event).tail_indices(portfolio, 50)
        ).any()
    ):
        warnings.append(
            "The losses are heavy-tailed and the event is unbounded, so this chain is not known to "
            f"obey a central limit theorem, and may be slow to visit the far tail. {advice}"
        )
    bounded = np.isfinite([margin.support[0] for margin in portfolio.model.margins.values()])
    if np.count_nonzero(copula.lower_tail_dependence(size) & bounded) > 1:
        warnings.append(
            "The copula has lower tail dependence, so the density is unbounded where losses near "
            "their least values, and this chain is not known to obey a central limit theorem. "
            f"{advice}"
        )
    return warnings
