"""The risks of other books that a desk is held to: of its groups alone, and of a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...data.archive.store import Archive
from ...data.holdings.risk_limits import RELATIVE, STANDALONE, Limit
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...tasks.question import Question
from ...tasks.refits import Refits
from ..engine.solution import Solution
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..results.allocation import Allocation
from ..results.estimation import whole_spread
from ..results.figures import Reference
from ..results.json_data import json_number
from .refits import Case, run_refits


def check_controls(question: Question, limits: Sequence[Limit], *, referenced: bool) -> None:
    """Refuse a limit that the allocation cannot be measured against."""
    for limit in (x for x in limits if x.on in (STANDALONE, RELATIVE)):
        if not question.is_euler:
            raise InputError(f"{question.name} is no risk measure, so it has no {limit.on} limit.")
        if limit.on == RELATIVE and not referenced:
            raise InputError("a relative limit needs a `reference` under [portfolio]. Add one.")


@dataclass(frozen=True)
class Controls:
    """Adds those risks to allocations on one source. Their refits need the archive `fitted`."""

    source: Source
    seed: int
    workspace: Workspace
    fitted: Archive | None = None

    def with_limits(self, allocation: Allocation, limits: Sequence[Limit]) -> Allocation:
        """The allocation with these limits, and the stand-alone risks that any of them need."""
        book, measured, warnings = allocation.book, list(limits), []
        for k, limit in ((k, x) for k, x in enumerate(limits) if x.on == STANDALONE):
            labels, figures = book.labels_in(limit.column), [0.0, 0.0]
            group = book.select([row for row, x in enumerate(labels) if x == limit.label])
            if group.risky.sizes.any():
                found, refits = self._solved(allocation, group)
                figures = [found.estimate.total, found.estimate.total_error]
                if refits:
                    error, interval = whole_spread(refits, found.estimate)
                    figures += [error, *interval]
                warnings += [f"For {limit.label} by itself: {text}" for text in found.warnings]
            measured[k] = limit._replace(alone=list(map(json_number, figures)))
        return allocation.warning_of(warnings).adding(limits=tuple(measured))

    def with_reference(self, allocation: Allocation, reference: Holdings | None) -> Allocation:
        """The allocation with the risk of a reference book, which is worth 1."""
        if reference is None or not allocation.question.is_euler:
            return allocation
        found, refits = self._solved(allocation, reference)
        risk, notes = found.estimate.total, list(found.warnings)
        if not risk > 0:
            notes.append(f"its {allocation.title} is not above 0, so there is no ratio to it.")
        totals = [(k, own.total) for k, own in refits.estimates.items()] if refits else []
        own = Reference(reference.source, risk, json_number(found.estimate.total_error), totals)
        return allocation.warning_of(f"For the reference: {x}" for x in notes).adding(reference=own)

    def _solved(self, allocation: Allocation, book: Holdings) -> tuple[Solution, Refits | None]:
        """The allocation's question for that book's total, with refits if it has any itself."""
        precision = replace(allocation.question.precision, total_only=True)
        alone = replace(allocation.question, by="", standalone=False, precision=precision)
        found = solve(self.source, book, [alone], self.seed, self.workspace)[alone.name]
        if not (allocation.refits and self.fitted):
            return found, None
        identity = self.fitted.attributes["identity"]
        ((refits,),) = run_refits(self.fitted, [Case(alone, (book,))], identity, self.workspace)
        return found, refits if refits.usable else None
