"""Draws that several books ask for with the same random numbers are made only twice."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ...models.arrays import Floats

_MOST_BYTES, _MOST_SEEN = 48 << 20, 4096


class Repeats:
    """What one law gave, by the generator's state. It changes no bit of any result."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, tuple[Floats, Any] | None] = {}
        self._room = _MOST_BYTES

    def drawn(
        self,
        draw: Callable[[np.random.Generator, int], Floats],
        rng: np.random.Generator,
        count: int,
    ) -> Floats:
        """`draw(rng, count)`, which leaves the generator as it would."""
        if not isinstance(bits := rng.bit_generator, np.random.SFC64):
            return draw(rng, count)
        state: Any = bits.state
        key = state["state"]["state"].tobytes(), state["has_uint32"], state["uinteger"], count
        if known := self._seen.get(key):
            bits.state = known[1]
            return known[0].copy()
        values = draw(rng, count)
        if key not in self._seen and len(self._seen) < _MOST_SEEN:
            self._seen[key] = None
        elif key in self._seen and values.nbytes <= self._room:
            self._seen[key], self._room = (values.copy(), bits.state), self._room - values.nbytes
        return values
