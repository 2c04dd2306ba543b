"""Scenarios that were read into memory, stored so that workers can read them in pieces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..pieces import MemoryPiece, Piece, ZarrPiece, block_rows
from ..rows import Rows
from .groups import complete, create_array, read_variable, write_variables
from .schema import SCENARIOS
from .store import Archive

_GROUP = SCENARIOS.path


def stored_scenarios(archive: Archive, rows: Rows) -> list[Piece]:
    """The pieces of /scenarios, which is written unless it is there."""
    names, values = rows.assets, rows.whole()
    if rows.probability and rows.chances is not None:
        names, values = (*names, rows.probability), np.column_stack([values, rows.chances])
    step = min(block_rows(len(names)), len(values))
    if not archive.lasting:
        return [MemoryPiece(values[k : k + step], names, k) for k in range(0, len(values), step)]
    if not archive.has(_GROUP):
        weighted = {"probability": rows.probability} if rows.probability else {}
        group = archive.root(write=True).create_group(_GROUP, overwrite=True, attributes=weighted)
        write_variables(group, {"asset": (("asset",), names)})
        dimensions, chunks = tuple(SCENARIOS.dimensions["loss"].split()), (step, len(names))
        create_array(group, "loss", dimensions, values.shape, chunks, "float64")[...] = values
        complete(group, ["asset", "loss"])
    return _pieces(archive, names, len(values))


def scenario_rows(archive: Archive) -> Rows | None:
    """Those that the archive holds, if it holds any."""
    if not archive.has(_GROUP):
        return None
    group: Any = archive.root()[_GROUP]
    names, column = read_variable(group["asset"])[1].tolist(), group.attrs.get("probability")
    return Rows(
        str(archive.location),
        tuple(names[: len(names) - bool(column)]),
        "",
        None,
        _pieces(archive, names, group["loss"].shape[0]),
        probability=column,
        chances=group["loss"][:, -1] if column else None,
    )


def _pieces(archive: Archive, assets: Sequence[str], rows: int) -> list[Piece]:
    step = min(block_rows(len(assets)), rows)
    return [
        ZarrPiece(archive.location, f"{_GROUP}/loss", False, tuple(assets), k, min(k + step, rows))
        for k in range(0, rows, step)
    ]
