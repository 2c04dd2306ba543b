"""The risks of other books that a desk is held to: of its groups alone, and of a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...data.holdings.risk_limits import RELATIVE, STANDALONE, Limit
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...tasks.question import Question
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..results.allocation import Allocation
from ..results.figures import Reference
from ..results.json_data import json_number


def check_controls(question: Question, limits: Sequence[Limit], *, referenced: bool) -> None:
    """Refuse a limit that the allocation cannot be measured against."""
    for limit in (x for x in limits if x.on in (STANDALONE, RELATIVE)):
        if not question.is_euler:
            raise InputError(f"{question.name} is no risk measure, so it has no {limit.on} limit.")
        if limit.on == RELATIVE and not referenced:
            raise InputError("a relative limit needs a `reference` under [portfolio]. Add one.")


@dataclass(frozen=True)
class Controls:
    """Adds those risks to allocations on one source."""

    source: Source
    seed: int
    workspace: Workspace

    def with_limits(self, allocation: Allocation, limits: Sequence[Limit]) -> Allocation:
        """The allocation with these limits, and the stand-alone risks that any of them need."""
        book, measured, warnings = allocation.book, list(limits), []
        for k, limit in enumerate(limits):
            if limit.on == STANDALONE:
                labels = book.labels_in(limit.column)
                group = book.select([row for row, x in enumerate(labels) if x == limit.label])
                risk, error, notes = self._risk(allocation.question, group)
                measured[k] = limit._replace(alone=(risk, error))
                warnings += [f"For {limit.label} by itself: {text}" for text in notes]
        return allocation.warning_of(warnings).adding(limits=tuple(measured))

    def with_reference(self, allocation: Allocation, reference: Holdings | None) -> Allocation:
        """The allocation with the risk of a reference book, which is worth 1."""
        if reference is None or not allocation.question.is_euler:
            return allocation
        risk, error, notes = self._risk(allocation.question, reference)
        if not risk > 0:
            notes.append(f"its {allocation.title} is not above 0, so there is no ratio to it.")
        own = allocation.warning_of(f"For the reference: {text}" for text in notes)
        return own.adding(reference=Reference(reference.source, risk, error))

    def _risk(self, question: Question, book: Holdings) -> tuple[float, float | None, list[str]]:
        """The book's total, its standard error, and any warnings."""
        if not book.risky.sizes.any():
            return 0.0, 0.0, []
        precision = replace(question.precision, total_only=True)
        alone = replace(question, by="", standalone=False, precision=precision)
        found = solve(self.source, book, [alone], self.seed, self.workspace)[alone.name]
        error = json_number(found.estimate.total_error)
        return found.estimate.total, error, list(found.warnings)
