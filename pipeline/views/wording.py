"""Phrases and amounts that several sections share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...data.market.basis import RELATIVE, Basis
from ...models.holdings import Holdings
from ..results.allocation import Allocation
from ..text import rounded, span, with_error, with_estimation_error

ERROR_NOTES = {
    "simulation": (
        "Standard errors (se) measure simulation error given the model, not the model's error."
    ),
    "numerical": "With no draws, se is numerical error given the model, not the model's error.",
    "sampling": "Standard errors (se) are the sampling error of the scenarios' rows.",
}
_ESTIMATED = (
    "± is estimation error: the standard error from fitting the model to limited data. The 90% "
    "intervals include simulation error. Neither shows whether the model suits the market."
)
_UNMEASURED = "Estimation error, which is usually far larger than se, was not measured."
NO_ANSWER = "no answer"


@dataclass(frozen=True)
class Scale:
    """The size of a book, by which a headline or a chart puts an amount in proportion."""

    relative: bool  # whether amounts are fractions of the book's value already
    worth: float = 0.0  # what other amounts are percentages of. Insured losses have no such value
    name: str = ""  # of that worth

    @staticmethod
    def of(allocations: Sequence[Allocation]) -> "Scale":
        """The scale of the book of a run's allocations."""
        lead, largest = lead_of(allocations), max(abs(x.estimate.total) for x in allocations)
        return Scale.of_book(lead.book, lead.basis, largest)

    @staticmethod
    def of_book(book: Holdings, basis: Basis, largest_risk: float = 0.0) -> "Scale":
        """The book's value, or its gross exposure if the value is under a fifth of that."""
        if basis.unit == RELATIVE:
            return Scale(relative=True)
        if basis.insurer or any(position.kind == "layer" for position in book.positions):
            return Scale(relative=False)
        gross = float(abs(book.risky.summable_exposures).sum())
        value = book.value or (float(book.exposures.sum()) if book.plain else 0.0)
        worth, name = (value, "value") if value > 0.2 * gross else (gross, "gross exposure")
        return Scale(False, worth if basis.as_of or largest_risk < worth / 2 else 0.0, name)

    @property
    def unit_note(self) -> str:
        """A sentence for tables of fractions, which lie among headlines and charts in percent."""
        return "The tables' amounts are fractions of the book's value." if self.relative else ""

    def amount(self, value: float, error: float | None = None) -> str:
        """An amount to the second digit of its error, or else to four digits."""
        scale, sign = (100, "%") if self.relative else (1, "")
        return rounded(scale * value, scale * (error or abs(value) / 100), sign) if value else "0"

    def share(self, value: float) -> str:
        """An amount as, say, "2.31% of value", if the book has a worth."""
        if not self.worth:
            return ""
        percent = 100 * value / self.worth
        return f"{rounded(percent, abs(percent) / 10, '%')} of {self.name}"


def lead_of(allocations: Sequence[Allocation]) -> Allocation:
    """The allocation that stands for the rest: the first ES, or else any that adds up."""
    return min(allocations, key=lambda own: (own.total is None, own.measure != "es"))


def is_own_grouping(allocation: Allocation, column: str) -> bool:
    """True if the allocation's rows are that column's groups already, since it has `by`."""
    return column.casefold() == allocation.question.by.casefold()


def error_notes(allocations: Iterable[Allocation]) -> list[str]:
    """What the allocations' errors mean, a line each."""
    notes = []
    for own in allocations:
        notes.append(_ESTIMATED if own.whole_spread else ERROR_NOTES[own.error_kind])
        if is_fitted(own) and not own.refits and not own.question.refits:
            notes.append(_UNMEASURED)
    return list(dict.fromkeys(notes))


def is_fitted(allocation: Allocation) -> bool:
    """True if the allocation rests on a model that was fitted to data."""
    return allocation.basis.period is not None and allocation.error_kind != "sampling"


def basis_text(allocation: Allocation) -> str:
    """The date, the horizon and the unit of an allocation's figures."""
    return allocation.basis.text(allocation.question.horizon.periods)


def portfolio_figure(allocation: Allocation) -> tuple[float, float | None]:
    """The portfolio's own figure, and its standard error."""
    if allocation.total is not None:
        return allocation.total, allocation.total_se
    return allocation.portfolio_statistic or 0.0, allocation.portfolio_statistic_se


def total_with_error(allocation: Allocation) -> str:
    """The portfolio's own figure ± its standard error."""
    return with_error(*portfolio_figure(allocation))


def portfolio_text(allocation: Allocation) -> str:
    """The portfolio's own figure ± its estimation error, or without refits ± its standard error."""
    if not allocation.converged:
        return NO_ANSWER
    if spread := allocation.whole_spread:
        return with_estimation_error(allocation.estimate.total, spread[0])
    return total_with_error(allocation)


def no_answer_text(allocation: Allocation) -> str:
    """What can be said of a run that stopped far from its tolerance."""
    value, error = portfolio_figure(allocation)
    text = f"Method {allocation.method!r} stopped after {allocation.draws:,} draws"
    text += ", too few for its tolerance."
    rough = error and span(value - 3 * error, value + 3 * error, 10 * error)
    return f"{text} They suggest {rough}." if rough else text


def refit_counts(allocation: Allocation) -> list[str]:
    """Clauses such as "100 refits" and "of which 2 failed", as they apply."""
    counts = {"{:,} refits": allocation.refits, "of which {:,} failed": allocation.failed_refits}
    return [clause.format(count) for clause, count in counts.items() if count]
