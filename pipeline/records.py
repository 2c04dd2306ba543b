"""Store allocations in the archive, and recompute them from its batches alone."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from ..data.archive.groups import Dataset, Variable
from ..data.archive.model import model_from_dataset
from ..data.archive.stages import Stage
from ..data.archive.store import Archive
from ..models.errors import InputError
from ..models.model import Model
from ..models.portfolio import Portfolio
from ..tasks.combine import Accumulator
from ..tasks.methods import METHODS
from .aggregate import Sampled, allocation_from
from .job import AllocationTable
from .results import Allocation, Result
from .rounds import digest
from .worker import read_plan


def save_allocation(
    archive: Archive,
    allocation: Allocation,
    table: AllocationTable,
    sampled: Sampled | None,
    run_warnings: Sequence[str],
) -> None:
    """Write /allocations/NAME, in place of any earlier one of that name."""
    variables: dict[str, Variable] = {
        "asset": (("asset",), allocation.assets),
        "exposure": (("asset",), allocation.exposure),
        "contribution": (("asset",), allocation.contribution),
        "se": (("asset",), allocation.se),
        "total": ((), allocation.total),
        "total_se": ((), math.nan if allocation.total_se is None else allocation.total_se),
    }
    if allocation._labels:
        variables["grouping"] = (("grouping",), list(allocation._labels))
        variables["label"] = (("grouping", "asset"), list(allocation._labels.values()))
    attributes = {
        "name": allocation.name,
        "settings": table.record(),
        "method": allocation.method,
        "stage": sampled.stage.key if sampled else "",
        "batches": sampled.batches.batches if sampled else 0,
        "draws": allocation.draws,
        "group_by": list(allocation.group_by),
        "warnings": list(allocation.warnings),
        "run_warnings": list(run_warnings),
    }
    archive.write(f"allocations/{_group_name(allocation.name)}", Dataset(variables, attributes))


def load_result(path: Path) -> Result:
    """Every allocation in an archive, the latest job's first."""
    archive = Archive.open(path)
    records = {r.attributes["name"]: r for r in map(archive.read, archive.children("allocations"))}
    if not records:
        raise InputError(
            f"{path}: no allocation has finished. Run the job with this --out to go on."
        )
    model = model_from_dataset(archive.read("model"))
    latest = [name for name in archive.attributes["job"]["allocate"] if name in records]
    allocations = {
        name: _aggregated(archive, model, records[name])
        for name in dict.fromkeys([*latest, *records])
    }
    warnings = [text for name in allocations for text in records[name].attributes["run_warnings"]]
    return Result(allocations=allocations, warnings=tuple(dict.fromkeys(warnings)), archive=path)


def _aggregated(archive: Archive, model: Model, record: Dataset) -> Allocation:
    attributes, sampled, labels = record.attributes, None, {}
    if attributes["stage"]:
        stage, batches = Stage(archive, attributes["stage"]), Accumulator()
        for sums in stage.read_batches(range(attributes["batches"])):
            batches.add(sums)
        method = METHODS[attributes["method"]]
        sampled = Sampled(method, stage, read_plan(stage), batches, attributes["draws"])
    if "label" in record.variables:
        labels = dict(
            zip(record["grouping"].tolist(), map(tuple, record["label"].tolist()), strict=True)
        )
    return allocation_from(
        attributes["name"],
        AllocationTable.model_validate(attributes["settings"]),
        Portfolio(model.select(record["asset"].tolist()), record["exposure"]),
        labels,
        tuple(attributes["group_by"]),
        sampled,
    )


def _group_name(name: str) -> str:
    """The name itself where it is safe as a folder on any disk, and otherwise a stand-in."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,60}", name) and not name.endswith((".", ".json")):
        return name
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}+{digest(name)[:8]}"
