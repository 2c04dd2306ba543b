"""The kernel and regression estimators (Koike and Minami 2019, equations 9 and 10).

Both borrow from draws that are off the plane S = VaR, and both are biased. They are here for
comparison, and `auto` never picks them.
"""

from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.families import checked_number
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.sampler import Simulator
from ..tally import means
from ..tally.blocks import Weighted, ratio
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import WANTED, Count, Sums
from .mc import CrudeMonteCarlo, plane_plan
from .weighted import Blocks

KERNEL_REACH = 5  # in bandwidths
_NOMINAL_DRAWS = 1e6  # as in the paper. A bandwidth that followed the run would not let it resume


class KernelSmoothing(CrudeMonteCarlo):
    """Nadaraya and Watson's estimator with a normal kernel. Option `bandwidth`, as a loss.

    As printed, its contributions do not sum to VaR. The regression on S shares out the gap.
    """

    name = "kernel"
    options = ("bandwidth",)
    automatic = False
    biased = True

    def check_options(self, question: Question) -> None:
        bandwidth(question, 1.0, 1)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if question.kind != "var":
            return "it is for measure 'var' only"
        return super().why_unsuitable(question, portfolio, draws)

    def tune(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        plan = plane_plan(question, sampler, presample, presample.draws)
        if plan.atom is not None:  # the draws on it need no smoothing
            return plan
        mean = np.average(presample.values, weights=presample.counts)
        deviation = np.sqrt(np.average((presample.values - mean) ** 2, weights=presample.counts))
        reach = KERNEL_REACH * bandwidth(question, float(deviation), _NOMINAL_DRAWS)
        plan.window[:, :2] = -reach, reach
        return plan

    def closeness(self, window: Floats, offsets: Floats) -> Floats:
        if window[0] != -window[1]:  # an atom's
            return super().closeness(window, offsets)
        standard = np.minimum(np.abs(offsets) / window[1], 1) * KERNEL_REACH
        return np.exp(-0.5 * standard**2) * (standard < KERNEL_REACH)

    def bias(self, question: Question) -> list[str]:
        return [
            "Method 'kernel' is biased, because it smooths over losses around VaR, and the bias is "
            "not in the standard errors. Method 'line' has none."
        ]


class Regression(CrudeMonteCarlo):
    """Each position's least-squares line on S over all draws, read at the portfolio's risk."""

    name = "regression"
    options = ()
    automatic = False
    biased = True

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if question.measure.name not in ("var", "rvar", "es") or question.statistics:
            return "it gives contributions to VaR, RVaR and ES only"
        if np.min(portfolio.tail_indices()) <= 2:
            return "a loss has no variance, so there is no regression line"
        return super().why_unsuitable(question, portfolio, draws)

    def wanted_sums(self, question: Question, plan: Plan) -> Sums:
        return super().wanted_sums(question, plan).replace(moments=WANTED)

    def add_own(self, prepared: Any, plan: Plan, blocks: Blocks) -> None:
        for sums, block in blocks:
            super().add_own(prepared, plan, iter([(sums, block)]))
            means.add_moments(sums, plan, Weighted(block.sample.losses, np.ones(block.draws)))

    def contributions(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        centres, covariances = means.moments(plan, sums, Count.DRAWS)
        gaps = (super().contributions(question, plan, sums) - centres).sum(axis=-1, keepdims=True)
        return centres + gaps * ratio(covariances, covariances.sum(axis=-1, keepdims=True))

    def jump_shares(self, question: Question, portfolio: Portfolio, plan: Plan) -> Floats:
        """Zeros: the regression rests on all the draws, and so on no single jump into the tail."""
        return np.zeros(len(plan.median))

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        return np.full(len(indices), np.min(portfolio.tail_indices()) <= 4)

    def bias(self, question: Question) -> list[str]:
        return [
            "Method 'regression' is biased unless the model is elliptical, often badly, and the "
            "bias is not in the standard errors. Method 'line' has none."
        ]


def bandwidth(question: Question, deviation: float, draws: float) -> float:
    """The option, or else Silverman's rule."""
    if "bandwidth" in question.options:
        return checked_number("options.bandwidth", question.options["bandwidth"], positive=True)
    return 1.06 * deviation * draws**-0.2
