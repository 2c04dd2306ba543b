"""Scenarios that were read into memory, stored so that workers can read them in pieces."""

from collections.abc import Sequence

from ...models.arrays import Floats
from ..pieces import Piece, ZarrPiece, block_rows
from .groups import complete, create_array, write_variables
from .store import Archive

_GROUP = "scenarios"


def stored_scenarios(archive: Archive, assets: Sequence[str], values: Floats) -> list[Piece]:
    """The pieces of /scenarios, which is written unless it is there."""
    step = min(block_rows(len(assets)), len(values))
    if not archive.has(_GROUP):
        group = archive.root(write=True).create_group(_GROUP, overwrite=True)
        write_variables(group, {"asset": (("asset",), assets)})
        chunks = (step, len(assets))
        create_array(group, "loss", ("scenario", "asset"), values.shape, chunks, "float64")[...] = (
            values
        )
        complete(group, ["asset", "loss"])
    return [
        ZarrPiece(
            archive.location,
            f"{_GROUP}/loss",
            False,
            tuple(assets),
            start,
            min(start + step, len(values)),
        )
        for start in range(0, len(values), step)
    ]
