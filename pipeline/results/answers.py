"""Answers on their way to the result, and in the archive where no batches lie behind them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from ...data.archive.groups import Dataset
from ...data.archive.stages import Stage
from ...tasks.estimate import Answer, Estimate
from ..job.allocation_table import AllocationTable


@dataclass(frozen=True)
class Solved:
    """An answer for the whole portfolio, and where it came from."""

    answer: Answer
    method: str
    error_kind: str  # what the standard errors measure: "simulation", "sampling" or "numerical"
    stage: str = ""
    batches: int = 0


class Solver(Protocol):
    """Answers a job's allocations, for its portfolio or for part of it."""

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        """The answers by name. Their positions are in the order of the model or the scenarios."""
        ...


def has_answer(stage: Stage) -> bool:
    """Whether the stage holds its answer."""
    return stage.archive.has(f"{stage.name}/answer")


def write_answer(stage: Stage, answer: Answer) -> None:
    """Store it as /stages/KEY/answer."""
    estimates = {"": answer.estimate} | {f"{k}_": x for k, x in answer.related.items()}
    variables = {}
    for prefix, estimate in estimates.items():
        variables[f"{prefix}value"] = ("column",), estimate.values
        variables[f"{prefix}deviation"] = (f"{prefix}replicate", "column"), estimate.deviations
        variables[f"{prefix}floor"] = ("column",), estimate.floor
    if answer.standalone is not None:
        variables["standalone"] = (("asset",), answer.standalone)
    attributes = {
        "additive": answer.estimate.additive,
        "related": list(answer.related),
        "unidentified": [prefix for prefix, x in estimates.items() if not x.identified],
        "warnings": list(answer.warnings),
        "diagnostics": dict(answer.diagnostics),
        "draws": answer.draws,
    }
    stage.archive.write(f"{stage.name}/answer", Dataset(variables, attributes))


def read_answer(stage: Stage) -> Answer:
    """The inverse of `write_answer`."""
    stored = stage.archive.read(f"{stage.name}/answer")
    attributes = stored.attributes

    def estimate(prefix: str) -> Estimate:
        value, deviation, floor = (stored[prefix + key] for key in ("value", "deviation", "floor"))
        identified = prefix not in attributes["unidentified"]
        return Estimate(value, deviation, floor, attributes["additive"], identified)

    return Answer(
        estimate(""),
        tuple(attributes["warnings"]),
        attributes["diagnostics"],
        attributes["draws"],
        stored["standalone"] if "standalone" in stored.variables else None,
        related={name: estimate(f"{name}_") for name in attributes["related"]},
    )
