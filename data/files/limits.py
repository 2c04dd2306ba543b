"""The most that is read. Each limit is far above real use, and is checked before the work."""

from collections.abc import Mapping
from typing import Any

from ...models.errors import InputError

MOST_BYTES = 1 << 30  # of a file that is read whole, before and after decompression
MOST_ASSETS = 20_000
MOST_COLUMNS = 8 * MOST_ASSETS  # a vendor gives each asset several
MOST_VALUES = 250_000_000  # dates × assets
MOST_NESTING = 32


def check_bytes(source: object, count: int, state: str = "") -> None:
    """Refuse a file that is too large to read whole."""
    if count > MOST_BYTES:
        raise InputError(
            f"{source}: the file is larger than the limit of {MOST_BYTES / 2**30:g} GiB{state}. "
            "Leave out what is not needed. Scenarios in Parquet or Zarr have no such limit."
        )


def check_shape(source: object, rows: int, assets: int) -> None:
    """Refuse a table with too many assets or values."""
    if assets > MOST_ASSETS:
        raise InputError(
            f"{source}: there are {assets:,} assets, and the limit is {MOST_ASSETS:,}. Check that "
            "assets are columns and not rows, and leave out those that are not held."
        )
    if rows * assets > MOST_VALUES:
        raise InputError(
            f"{source}: {rows:,} rows of {assets:,} assets exceed the limit of {MOST_VALUES:,} "
            "values. Leave out what is not needed."
        )


def check_nesting(source: object, content: Any, depth: int = 0) -> None:
    """Refuse a job whose tables and lists lie too deep inside each other."""
    if depth > MOST_NESTING:
        raise too_deep(source)
    for item in content.values() if isinstance(content, Mapping) else content:
        if isinstance(item, dict | list):
            check_nesting(source, item, depth + 1)


def too_deep(source: object) -> InputError:
    """The error for a job that is nested too deeply."""
    return InputError(
        f"{source}: tables and lists are nested beyond the limit of {MOST_NESTING}. Check the "
        "brackets."
    )
