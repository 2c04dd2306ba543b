"""Polars and Arrow tables become pandas frames, which are what the readers take."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...models.errors import InputError


def as_pandas(given: Any) -> Any:
    """Any table with Arrow's stream interface as a DataFrame. All else is left as it is."""
    if hasattr(type(given), "collect_schema") and hasattr(type(given), "collect"):  # a lazy one
        given = given.collect()
    if isinstance(given, pd.DataFrame | pd.Series) or not hasattr(
        type(given), "__arrow_c_stream__"
    ):
        return given
    import pyarrow

    try:
        table = pyarrow.table(given)
        plain = [  # pandas would keep decimals as objects, which are no numbers to it
            field.with_type(pyarrow.float64()) if pyarrow.types.is_decimal(field.type) else field
            for field in table.schema
        ]
        return table.cast(pyarrow.schema(plain, table.schema.metadata)).to_pandas()
    except (TypeError, ValueError, pyarrow.ArrowException) as error:
        raise InputError(
            f"a {type(given).__name__} cannot be read as a table ({error}). Give one with a column "
            "of dates or assets beside its numbers."
        ) from None


def with_pandas_tables(content: Any) -> Any:
    """A job's content with each Arrow table as a DataFrame, at any depth of its mappings."""
    if not isinstance(content, Mapping):
        return as_pandas(content)
    converted = {key: with_pandas_tables(value) for key, value in content.items()}
    return converted if any(converted[key] is not content[key] for key in content) else content
