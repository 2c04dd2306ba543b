"""The job that stands for a call or a command which has no job file."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...models.measures.distortions import DISTORTIONS
from ...models.measures.risk import OTHER_NAMES, RiskMeasure
from ...models.model import Model
from .job import Job, read_job


def single_job(
    source: Mapping[str, Any],
    portfolio: Mapping[str, Any],
    tables: Sequence[Mapping[str, Any]],
    fit: Mapping[str, Any],
    seed: int,
    keep_samples: int | None = None,
) -> Job:
    """The job for these allocations, each named after its measure, with the defaults filled in."""
    allocations = {}
    for table in map(dict, tables):
        name = "event"
        if table.get("event") is None:
            measure = table["measure"] = table.get("measure") or "es"
            known = OTHER_NAMES.get(measure, measure) if isinstance(measure, str) else ""
            if table.get("level") is None and known not in ("std", "shortfall", *DISTORTIONS):
                table["level"] = 0.975
            keys: dict[str, Any] = {key: table.get(key) for key in ("level", "loading", "power")}
            name = RiskMeasure.of(measure, **keys).key
        allocations[name] = table
    given = {key: value for key, value in source.items() if value is not None}
    job = {"seed": seed, "fit": dict(fit), "portfolio": dict(portfolio), "allocate": allocations}
    if given.keys() == {"prices"} and isinstance(given["prices"], Model):
        job["model"] = given["prices"]
    else:
        job["data"] = given
    if keep_samples is not None:
        job["archive"] = {"keep_samples": keep_samples}
    return read_job(job)
