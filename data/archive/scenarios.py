"""Scenarios that were read into memory, stored so that workers can read them in pieces."""

from collections.abc import Sequence
from typing import Any

from ...models.arrays import Floats
from ..pieces import MemoryPiece, Piece, ZarrPiece, block_rows
from ..rows import Rows
from .groups import complete, create_array, read_variable, write_variables
from .schema import SCENARIOS
from .store import Archive

_GROUP = SCENARIOS.path


def stored_scenarios(archive: Archive, assets: Sequence[str], values: Floats) -> list[Piece]:
    """The pieces of /scenarios, which is written unless it is there."""
    step = min(block_rows(len(assets)), len(values))
    if not archive.lasting:
        return [MemoryPiece(values[k : k + step], assets, k) for k in range(0, len(values), step)]
    if not archive.has(_GROUP):
        group = archive.root(write=True).create_group(_GROUP, overwrite=True)
        write_variables(group, {"asset": (("asset",), assets)})
        dimensions, chunks = tuple(SCENARIOS.dimensions["loss"].split()), (step, len(assets))
        create_array(group, "loss", dimensions, values.shape, chunks, "float64")[...] = values
        complete(group, ["asset", "loss"])
    return _pieces(archive, assets, len(values))


def scenario_rows(archive: Archive) -> Rows | None:
    """Those that the archive holds, if it holds any."""
    if not archive.has(_GROUP):
        return None
    group: Any = archive.root()[_GROUP]
    assets = tuple(read_variable(group["asset"])[1].tolist())
    return Rows(
        str(archive.location), assets, "", None, _pieces(archive, assets, group["loss"].shape[0])
    )


def _pieces(archive: Archive, assets: Sequence[str], rows: int) -> list[Piece]:
    step = min(block_rows(len(assets)), rows)
    return [
        ZarrPiece(archive.location, f"{_GROUP}/loss", False, tuple(assets), k, min(k + step, rows))
        for k in range(0, rows, step)
    ]
