"""The kinds of position. A position's loss is a function of its risk factors' losses."""

from .base import Position
from .function import Function
from .joint import JointFunction
from .ladder import Ladder
from .layer import Layer
from .linear import Cash, Linear
from .options import Call, Put

POSITIONS: dict[str, type[Position]] = {
    position.kind: position
    for position in (Linear, Cash, Call, Put, Ladder, Layer, Function, JointFunction)
}

__all__ = [
    "POSITIONS",
    "Call",
    "Cash",
    "Function",
    "JointFunction",
    "Ladder",
    "Layer",
    "Linear",
    "Position",
    "Put",
]
