"""The rules of [clearing], and the allocation that it implies."""

from collections.abc import Mapping
from typing import Any

from pydantic import field_validator

from ...models.measures.risk import checked_level
from .declarations import ClearingKeys

_FUND_SPLIT = {"measure": "shortfall", "loss": "asymmetric", "threshold": 0, "nonnegative": True}


class ClearingTable(ClearingKeys):
    """How a clearing house sets its members' margins and its default fund."""

    @field_validator("margin_level", "fund_level", "systemic_level", mode="before")
    @classmethod
    def _check_level(cls, given: Any) -> float:
        return checked_level(given)


def add_fund_allocation(job: Mapping[str, Any]) -> Mapping[str, Any]:
    """A job's keys, with an allocation that splits its fund, if it has [clearing] and none."""
    tables, clearing = job.get("allocate", {}), job.get("clearing")
    if not (isinstance(tables, Mapping) and isinstance(clearing, Mapping)):
        return job
    by = clearing.get("by", ClearingKeys().by)
    asked = [(x.get("measure"), x.get("by")) for x in tables.values() if isinstance(x, Mapping)]
    if ("shortfall", by) in asked:
        return job
    name = "shortfall_by_member" if "shortfall" in tables else "shortfall"
    return {**job, "allocate": {**tables, name: _FUND_SPLIT | {"by": by}}}
