"""Recompute an archive's allocations from its stages alone."""

from dataclasses import replace
from typing import Any

from xarray import Dataset

from ...data.archive.holdings import stored_holdings
from ...data.archive.model import stored_model
from ...data.archive.schema import ALLOCATION, BACKTEST
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.errors import InputError
from ...models.model import Model
from ...tasks.methods import methods_for
from ..engine.aggregate import Aggregate
from ..engine.answers import read_answer
from ..engine.problem import Problem
from ..job.allocation_table import AllocationTable
from ..results.allocation import Allocation
from ..results.result import Result, archive_name


def load_result(archive: Archive) -> Result:
    """Every allocation in an archive, the latest job's first."""
    stored = {x.attrs["name"]: x for x in map(archive.read, archive.children(ALLOCATION.path))}
    if not stored:
        hint = " `riskalloc report` shows its backtests." * bool(archive.children(BACKTEST.path))
        raise InputError(
            f"{archive.location}: no allocation has finished. Run the job with this --out to go "
            f"on.{hint}"
        )
    model = stored_model(archive)
    latest = [name for name in archive.attributes["job"]["allocate"] if name in stored]
    stored = {name: stored[name] for name in [*latest, *stored]}
    return Result(
        allocations={name: _recomputed(archive, model, group) for name, group in stored.items()},
        warnings=tuple(
            dict.fromkeys(x for own in stored.values() for x in own.attrs["run_warnings"])
        ),
        archive=archive_name(archive),
    )


def _recomputed(archive: Archive, model: Model | None, stored: Dataset) -> Allocation:
    attributes, holdings = stored.attrs, stored_holdings(stored)
    question = AllocationTable.model_validate(attributes["settings"]).question
    question, stage = (
        replace(question, name=attributes["name"]),
        Stage(archive, attributes["stage"]),
    )
    methods = methods_for(
        shortfall=bool(question.shortfall), scenarios=attributes["error_kind"] == "sampling"
    )
    problem = Problem(question, holdings, model)
    method: Any = methods[attributes["method"]]
    if method.kind == "sampling":
        aggregate = Aggregate(problem, method, stage)
        for sums in stage.read_batches(range(attributes["batches"])):
            aggregate.add_batch(sums)
        aggregate.draws = attributes["draws"]
        allocation = aggregate.allocation()
    else:
        answer: Any = read_answer(stage) if stage.key else None
        answer = problem.completed(answer) if method.kind == "formula" else answer
        allocation = Allocation._of(question, holdings, method, answer, stage.key)
    groups = attributes["group_standalone"]
    warnings = (*allocation.warnings, *groups["warnings"])
    return replace(allocation, warnings=warnings, _group_risks=groups["risks"])
