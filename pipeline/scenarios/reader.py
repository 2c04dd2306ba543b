"""How tasks read the positions' losses from the user's scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.archive.scenarios import stored_scenarios
from ...data.archive.store import Archive
from ...data.pieces import Piece
from ...data.rows import Rows, complete_blocks
from ...models.arrays import Floats
from ...tasks.scenarios.screening import Summary


@dataclass(frozen=True)
class Reader:
    """The assets held, in the scenarios' order."""

    source: str
    assets: tuple[str, ...]
    exposures: Floats

    @staticmethod
    def of(rows: Rows, exposures: Mapping[str, float]) -> "Reader":
        """That of these holdings."""
        assets = tuple(asset for asset in rows.assets if asset in exposures)
        return Reader(rows.source, assets, np.array([exposures[asset] for asset in assets]))

    def losses(self, piece: Piece) -> Iterator[Floats]:
        """A block at a time."""
        return (
            block * self.exposures for block in complete_blocks(self.source, piece, self.assets)
        )


def pieces_of(rows: Rows, archive: Archive) -> Sequence[Piece]:
    """Rows that are in memory go to the archive first, where workers can reach them."""
    return (
        rows.pieces if rows.values is None else stored_scenarios(archive, rows.assets, rows.values)
    )


def summarise(reader: Reader, piece: Piece) -> Summary:
    """The first pass over a piece."""
    return Summary.pooled([Summary.of(block) for block in reader.losses(piece)])
