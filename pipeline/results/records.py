"""Store allocations in the archive, and recompute them from its stages alone."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.archive.groups import Dataset, Variable
from ...data.archive.model import stored_model
from ...data.archive.names import group_name
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.errors import InputError
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.estimate import Answer, Waypoint
from ...tasks.methods import METHODS
from ...tasks.methods.base import Method
from ..job.allocation_table import AllocationTable
from ..sampling.aggregate import Sampled, sampled_answer
from ..sampling.courses import course_for
from ..sampling.problem import Problem
from ..sampling.worker import read_plan
from .allocation import Allocation
from .answers import Solved, read_answer
from .book import Book, GroupRisks
from .result import Result, named


@dataclass(frozen=True)
class Record:
    """The group /allocations/NAME."""

    name: str
    table: AllocationTable
    book: Book
    solved: Solved
    groups: GroupRisks
    run_warnings: tuple[str, ...]

    @cached_property
    def allocation(self) -> Allocation:
        """What the user gets."""
        answer = self.solved.answer
        return Allocation(
            name=self.name,
            title=self.table.title,
            method=self.solved.method,
            error_kind=self.solved.error_kind,
            draws=answer.draws,
            warnings=(*answer.warnings, *self.groups.warnings),
            diagnostics=answer.diagnostics,
            standalone=answer.standalone,
            _asked=self.table.asked(),
            _book=self.book,
            _estimate=answer.estimate,
            _waypoints=answer.waypoints,
            _related=answer.related,
            _group_risks=self.groups.risks,
        )

    @property
    def subject(self) -> object:
        """Equal for allocations of the same loss."""
        return (
            self.book.assets,
            self.book.exposures.tolist(),
            self.solved.error_kind == "sampling",
            self.table.span,
        )

    def portfolio(self, model: Model) -> Portfolio:
        """Its positions in the archive's model."""
        return Portfolio(model.select(self.book.assets), self.book.exposures)

    def save(self, archive: Archive) -> None:
        """Write it, in place of any earlier one of that name."""
        allocation, book, solved = self.allocation, self.book, self.solved
        answer = solved.answer
        whole = "total" if self.table.additive else "portfolio_statistic"
        variables: dict[str, Variable] = {
            **book.variables(),
            "contribution": (("asset",), allocation.contribution),
            "se": (("asset",), allocation.se),
            whole: ((), answer.estimate.total),
            f"{whole}_se": ((), answer.estimate.total_error),
        }
        if allocation.standalone is not None:
            variables["standalone"] = (("asset",), allocation.standalone)
        for name, estimate in answer.related.items():
            variables[name] = (("asset",), estimate.contribution)
            variables[f"{name}_se"] = (("asset",), estimate.errors())
        if answer.waypoints:
            variables |= _ladder(answer.waypoints)
        attributes = {
            "name": self.name,
            "settings": self.table.record(),
            "method": solved.method,
            "error_kind": solved.error_kind,
            "stage": solved.stage,
            "batches": solved.batches,
            "draws": allocation.draws,
            "diagnostics": dict(answer.diagnostics),
            "group_by": list(book.group_by),
            "group_standalone": dataclasses.asdict(self.groups),
            "warnings": list(allocation.warnings),
            "run_warnings": list(self.run_warnings),
        }
        archive.write(f"allocations/{group_name(self.name)}", Dataset(variables, attributes))

    @staticmethod
    def recomputed(archive: Archive, model: Model | None, stored: Dataset) -> "Record":
        """A stored record, with its answer made afresh from its stage."""
        attributes, book = stored.attributes, Book.stored(stored)
        table = AllocationTable.model_validate(attributes["settings"])
        stage = Stage(archive, attributes["stage"])
        if model is None or table.is_shortfall or attributes["error_kind"] == "sampling":
            answer = read_answer(stage)
        else:
            problem = Problem(table, Portfolio(model.select(book.assets), book.exposures))
            answer = problem.completed(_part_answer(problem, stage, stored) if stage.key else None)
        solved = Solved(
            answer, *(attributes[key] for key in ("method", "error_kind", "stage", "batches"))
        )
        groups = GroupRisks(**attributes["group_standalone"])
        return Record(
            attributes["name"], table, book, solved, groups, tuple(attributes["run_warnings"])
        )


def load_records(archive: Archive) -> list[Record]:
    """Every allocation in an archive, the latest job's first."""
    stored = {r.attributes["name"]: r for r in map(archive.read, archive.children("allocations"))}
    if not stored:
        hint = " `riskalloc report` shows its backtests." * bool(archive.children("backtests"))
        raise InputError(
            f"{archive.location}: no allocation has finished. Run the job with this --out to go "
            f"on.{hint}"
        )
    model = stored_model(archive)
    latest = [name for name in archive.attributes["job"]["allocate"] if name in stored]
    return [
        Record.recomputed(archive, model, stored[name])
        for name in dict.fromkeys([*latest, *stored])
    ]


def result_of(archive: Archive, records: Sequence[Record]) -> Result:
    """Those records, as the user gets them."""
    return Result(
        allocations={record.name: record.allocation for record in records},
        warnings=tuple(dict.fromkeys(text for record in records for text in record.run_warnings)),
        archive=named(archive.location),
    )


def _part_answer(problem: Problem, stage: Stage, stored: Dataset) -> Answer:
    method, count = METHODS[stored.attributes["method"]], stored.attributes["batches"]
    if not isinstance(method, Method):
        return read_answer(stage)
    course = course_for(problem, method)
    batches = course.accumulator()
    for sums in stage.read_batches(range(count)):
        batches.add(sums)
    sampled = Sampled(
        method, read_plan(stage), batches, stored.attributes["draws"], course.traces(stage, count)
    )
    return sampled_answer(problem, sampled)


def _ladder(waypoints: Sequence[Waypoint]) -> dict[str, Variable]:
    by_rung = {
        "level": [w.measure.levels[0] if w.measure.levels else np.nan for w in waypoints],
        "probability": [w.probability for w in waypoints],
        "effective_share": [w.effective_share for w in waypoints],
    }
    return {f"rung_{name}": (("rung",), values) for name, values in by_rung.items()} | {
        "rung_contribution": (("rung", "asset"), [w.estimate.contribution for w in waypoints]),
        "rung_se": (("rung", "asset"), [w.estimate.errors() for w in waypoints]),
    }
