"""Open any source of a table: CSV and its kin, xlsx, Parquet, or a pandas object."""

import io
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.errors import InputError
from . import limits
from .blocks import side_by_side
from .cells import HeaderTest, Row, as_cell, as_text
from .framing import frame_table
from .grid import read_grid
from .reading import Reading
from .table import SAMPLE_ROWS, Table
from .text import read_bytes


def open_table(
    source: Path | pd.DataFrame, name: str, reading: Reading, is_header: HeaderTest | None = None
) -> Table:
    """The table in a file or a DataFrame. `name` stands for a DataFrame in messages."""
    if isinstance(source, Path):
        return file_table(source, reading, is_header)
    return pandas_table(name, source, reading)


def file_table(path: Path, reading: Reading, is_header: HeaderTest | None = None) -> Table:
    """The first table in a file. `is_header` finds the header of one that is mostly text."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return pandas_table(str(path), _parquet_frame(path, content), reading)
    return frame_table(str(path), read_grid(path, content, reading, is_header), reading, is_header)


def first_rows(path: Path, reading: Reading) -> list[Row]:
    """The cells at the top of a file, with no table made of them."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return [(1, [*file_table(path, reading).header])]
    return list(islice(read_grid(path, content, reading, None).rows, SAMPLE_ROWS))


def dated_tables(path: Path, reading: Reading) -> list[tuple[str, Table]]:
    """A file's history, which may lack a header. Several may stand side by side, under names."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return [("", pandas_table(str(path), _parquet_frame(path, content), reading))]
    blocks = side_by_side(read_grid(path, content, reading, None))
    return [(x, frame_table(str(path), grid, reading, None, headless=True)) for x, grid in blocks]


def pandas_table(source: str, frame: pd.DataFrame, reading: Reading) -> Table:
    """A DataFrame as a table. Its index becomes the first columns, unless it counts the rows."""
    if frame.columns.nlevels > 2:
        raise InputError(f"{source}: the columns have over two levels. Select the prices first.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    index = frame.index
    counts = isinstance(index, pd.RangeIndex) and index.name is None and index.step == 1
    keys = [] if counts else [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [
        [as_text(as_cell(name)) for name in (*(key.name for key in keys), *names)]
        for names in map(frame.columns.get_level_values, range(frame.columns.nlevels))
    ]
    rows = _frame_rows(frame, keys)
    sample = list(islice(rows, SAMPLE_ROWS))
    upper = levels[0] if len(levels) > 1 else None
    return Table(source, levels[-1], chain(sample, rows), sample, reading, upper)


def _frame_rows(frame: pd.DataFrame, keys: list[pd.Index]) -> Iterator[Row]:
    numeric = all(dtype.kind in "fiu" for dtype in frame.dtypes)
    step = max(1_000_000 // (frame.shape[1] + 1), 1)
    for start in range(0, len(frame), step):
        part, labels = frame.iloc[start : start + step], [key[start : start + step] for key in keys]
        values: Any = part.to_numpy(float, na_value=float("nan")) if numeric else _cells(part)
        cells = values.tolist()
        names = [list(map(as_cell, _objects(key))) for key in labels]
        for row, rest in enumerate(cells):
            yield start + row + 1, [*(key[row] for key in names), *rest]


def _cells(frame: pd.DataFrame) -> Any:
    cells = _objects(frame)
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype.kind != "f" or column.hasnans:
            cells[:, k] = list(map(as_cell, cells[:, k]))
    return cells


def _objects(values: Any) -> Any:
    objects = values.astype(object).to_numpy(copy=True)
    objects[pd.isna(objects)] = None
    return objects


def _parquet_frame(path: Path, content: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        limits.check_shape(path, metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check_bytes(path, sum(g.total_byte_size for g in groups), " once decompressed")
        return file.read().to_pandas()
    except InputError:
        raise
    except (OSError, KeyError, ValueError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check that it is whole.") from None
