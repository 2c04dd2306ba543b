"""Scenarios that were read into memory, stored so that workers can read them in pieces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..scenarios.pieces import MemoryPiece, Piece, ZarrPiece, block_rows
from ..scenarios.rows import Rows
from .arrays import TEXT, Array, read_chunks
from .groups import create_group, open_group
from .schema import PAST, SCENARIOS
from .store import Archive


def stored_scenarios(archive: Archive, rows: Rows) -> list[Piece]:
    """The pieces of /scenarios or /past, which is written unless it is there."""
    group = (PAST if rows.unfiltered else SCENARIOS).path
    names, values = rows.assets, rows.whole()
    if rows.probability and rows.chances is not None:
        names, values = (*names, rows.probability), np.column_stack([values, rows.chances])
    step = _piece_rows(len(names), len(values), rows.samples)
    if not archive.lasting:
        return [MemoryPiece(values[k : k + step], names, k) for k in range(0, len(values), step)]
    if not archive.has(group):
        attributes: dict[str, Any] = {"probability": rows.probability} if rows.probability else {}
        attributes |= {"samples": rows.samples} if rows.samples > 1 else {}
        labels = Array.whole(("asset",), (len(names),), TEXT)
        losses = Array(("scenario", "asset"), values.shape, (step, len(names)))
        chunks = {labels.key(f"{group}/asset"): labels.encode(np.array(names, object))}
        for number, start in enumerate(range(0, len(values), step)):
            chunks[losses.key(f"{group}/loss", number)] = losses.encode(
                values[start : start + step]
            )
        arrays = {"asset": labels, "loss": losses}
        create_group(archive.home(group), group, arrays, attributes, chunks)
    return _pieces(archive, group, names, len(values), rows.samples)


def scenario_rows(archive: Archive, *, unfiltered: bool = False) -> Rows | None:
    """The scenarios that an archive holds, or its `unfiltered` past returns, or None."""
    group = (PAST if unfiltered else SCENARIOS).path
    if not archive.has(group):
        return None
    location = archive.home(group)
    arrays, attributes = open_group(location, group)
    labels, losses, column = arrays["asset"], arrays["loss"], attributes.get("probability")
    names = read_chunks(location, [(labels, labels.key(f"{group}/asset"))])[0].tolist()
    samples = attributes.get("samples", 1)
    chances = [
        read_chunks(location, [(losses, losses.key(f"{group}/loss", number))])[0][:, -1].copy()
        for number in (losses.chunks_of(0, losses.shape[0]) if column else ())
    ]
    return Rows(
        str(archive.location),
        tuple(names[: len(names) - bool(column)]),
        "",
        None,
        _pieces(archive, group, names, losses.shape[0], samples),
        probability=column,
        chances=np.concatenate(chances)[: losses.shape[0]] if column else None,
        samples=samples,
        unfiltered=unfiltered,
    )


def _piece_rows(columns: int, rows: int, samples: int) -> int:
    """The rows of one piece, which has all the samples of each of its periods."""
    return min(max(block_rows(columns) // samples, 1) * samples, rows)


def _pieces(
    archive: Archive, group: str, assets: Sequence[str], rows: int, samples: int
) -> list[Piece]:
    step = _piece_rows(len(assets), rows, samples)
    return [
        ZarrPiece(
            archive.home(group), f"{group}/loss", False, tuple(assets), k, min(k + step, rows)
        )
        for k in range(0, rows, step)
    ]
