"""A stage whose batches are refits. Each holds a few figures, or else why it failed."""

from collections.abc import Mapping

import numpy as np

from ...models.arrays import Floats
from .batches import Batches
from .fields import Field

_LONGEST_FAULT = 400  # bytes


def lay_out_refits(batches: Batches, columns: int, folds: int) -> None:
    """Create the arrays of a stage of refits, unless they are there already."""
    fields = {
        "value": Field(("column",), (columns,)),
        "deviation": Field(("replicate", "column"), (folds, columns)),
        "fault": Field(("byte",), (_LONGEST_FAULT,), "uint8"),
    }
    batches.lay_out(fields, {}, 1)


def refit_record(values: Floats, deviations: Floats, fault: str = "") -> dict[str, np.ndarray]:
    """The batch that stores one refit's figures, or why it failed."""
    text = fault.encode()[:_LONGEST_FAULT].ljust(_LONGEST_FAULT)
    return {"value": values, "deviation": deviations, "fault": np.frombuffer(text, np.uint8)}


def fault_in(record: Mapping[str, Floats]) -> str:
    """Why the refit of this record failed, or "" if it did not."""
    return record["fault"].tobytes().rstrip().decode(errors="ignore")
