"""The keys of [clearing]."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...models.measures.risk import checked_level
from .tables import Number, Table, Whole

Level = Annotated[float, BeforeValidator(checked_level)]
_ADDED = "shortfall"


class ClearingTable(Table):
    """How a clearing house sets its members' margins and its default fund."""

    by: str = "member"
    margin_level: Level = 0.99
    both_sides: bool = True
    fund_level: Level = 1 - 1 / 7500
    cover: Literal["emir", "two_largest"] = "two_largest"
    multiplier: Annotated[Number, Field(gt=0)] = 1.0
    systemic_level: Level = 0.99
    draws: Annotated[Whole, Field(ge=1000)] | None = None  # for marginal ES and ΔCoVaR


def with_shortfall(job: Any) -> Any:
    """A job's keys, with an allocation that splits its fund, if it has [clearing] and none."""
    tables = job.get("allocate", {}) if isinstance(job, Mapping) else None
    if not (isinstance(tables, Mapping) and isinstance(job.get("clearing"), Mapping)):
        return job
    by = job["clearing"].get("by", "member")
    asked = [(x.get("measure"), x.get("by")) for x in tables.values() if isinstance(x, Mapping)]
    if ("shortfall", by) in asked:
        return job
    usual = {
        "measure": "shortfall",
        "by": by,
        "loss": "asymmetric",
        "threshold": 0,
        "nonnegative": True,
    }
    return {**job, "allocate": {**tables, _ADDED + "_by_member" * (_ADDED in tables): usual}}
