"""Tables and numbers as JSON data, which has no NaN."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .estimation import estimation_json

_IN_JSON = ("exposure", "benchmark_exposure", "contribution", "se", "standalone", "standalone_se")
_IN_JSON += ("expected_profit", "return_on_capital", "return_on_capital_se")
_IN_JSON += ("expected_loss", "capital", "basel")
_IN_JSON += ("gross", "gross_se", "ceded", "ceded_se", "proportional", "covariance")


def json_number(value: float) -> float | None:
    """The number, or None if it is NaN or infinite."""
    return value if math.isfinite(value) else None


def json_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A table for each row, with its index, and with None for a number that does not exist."""
    rows: Any = frame.reset_index().to_dict("records")
    return [
        {k: json_number(x) if isinstance(x, float) else x for k, x in row.items()} for row in rows
    ]


def json_numbers(frame: pd.DataFrame, wanted: Sequence[str] = _IN_JSON) -> dict[str, Any]:
    """The wanted columns that hold numbers, with None for a number that does not exist."""
    names = [name for name in wanted if name in frame and frame[name].dtype.kind == "f"]
    numbers = {name: [json_number(value) for value in frame[name].tolist()] for name in names}
    return numbers | estimation_json(frame)
