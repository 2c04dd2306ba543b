"""The methods for rows that are used as they are. A batch is a block of the rows."""

from collections.abc import Sequence
from dataclasses import replace

from ...estimate import Answer
from ...question import Question
from ...tally.blocks import Weighted
from ..base import Method
from . import estimates
from .screening import Kept, Screen, Summary, is_smoothed


class Empirical(Method):
    """The allocation of the rows' own distribution."""

    name = "empirical"
    kind = "rows"
    for_scenarios = True
    aliases = ("exact", "mc")

    def why_unsuitable(self, question: Question, portfolio: None, draws: int) -> str | None:
        return "it has no options for scenarios" if question.options else None

    def plan(self, question: Question, summary: Summary) -> Screen:
        """Which rows matter, from a first pass over all of them."""
        return Screen.of(question, summary)

    def compute(self, plan: Screen, block: Weighted) -> Kept:
        """The rows of a block that matter."""
        return plan.keep(block)

    def combine(self, plan: Screen, batches: Sequence[Kept]) -> Answer:
        """The answer, from every block's."""
        return estimates.solve(plan, Kept.joined(batches))


class Smoothed(Empirical):
    """VaR contributions as a local mean of the rows around VaR."""

    name = "smoothed"
    aliases = ()

    def why_unsuitable(self, question: Question, portfolio: None, draws: int) -> str | None:
        if not is_smoothed(replace(question, method=self.name)):
            return "it gives VaR contributions only"
        return super().why_unsuitable(question, portfolio, draws)


class ScenarioKernel(Empirical):
    """Kernel smoothing of scenarios around VaR. Option `bandwidth`, as under a model."""

    name = "kernel"
    aliases = ()
    automatic = False

    def why_unsuitable(self, question: Question, portfolio: None, draws: int) -> str | None:
        fits = question.kind == "var" and not question.statistics
        return None if fits else "for scenarios it gives VaR contributions only"


class FilteredHistorical(Empirical):
    """The rows are the residuals of a fit, at today's volatilities."""

    name = "fhs"
    aliases = ()
    automatic = False

    def why_unsuitable(self, question: Question, portfolio: None, draws: int) -> str | None:
        return None if question.method == self.name else "it needs prices or returns"


class PlainHistorical(FilteredHistorical):
    """The rows are past returns, as they were."""

    name = "historical"
