"""The kinds of position. A position's loss is a function of its risk factors' losses."""

from collections.abc import Mapping
from typing import Any

from ..families import from_table
from .base import Position
from .fixed_income import Bond, Floater, Swap
from .foreign import Foreign
from .function import Function
from .joint import JointFunction
from .ladder import Ladder
from .layer import Layer
from .linear import Cash, Linear
from .loan import Loan
from .options import Call, Put

_KINDS = Linear, Cash, Call, Put, Bond, Floater, Swap, Ladder, Layer, Function, JointFunction
POSITIONS: dict[str, type[Position]] = {position.kind: position for position in _KINDS}


def position_from(table: Mapping[str, Any]) -> Position:
    """The position whose `to_table` this is."""
    own = dict(table)
    if own.get("kind") == Loan.kind:  # which only [credit] can state
        own |= {key: tuple(own[key]) for key in ("sectors", "weights")}
        return from_table(own, {Loan.kind: Loan}, "kind")
    factor, hedged = own.pop("currency_factor", ""), own.pop("hedged", False)
    return Foreign.of(from_table(own, POSITIONS, "kind"), factor, hedged)


__all__ = [
    "POSITIONS",
    "Bond",
    "Call",
    "Cash",
    "Floater",
    "Foreign",
    "Function",
    "JointFunction",
    "Ladder",
    "Layer",
    "Linear",
    "Loan",
    "Position",
    "Put",
    "Swap",
    "position_from",
]
