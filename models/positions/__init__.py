"""The kinds of position. A position's loss is a function of its asset's."""

from .base import Position
from .function import Function
from .ladder import Ladder
from .layer import Layer
from .linear import Cash, Linear
from .options import Call, Put

POSITIONS: dict[str, type[Position]] = {
    position.kind: position for position in (Linear, Cash, Call, Put, Ladder, Layer, Function)
}

__all__ = ["POSITIONS", "Call", "Cash", "Function", "Ladder", "Layer", "Linear", "Position", "Put"]
