"""The column that weights the scenarios."""

from collections.abc import Callable, Sequence

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, suggestion
from ..files.headings import in_any_case

_ROUNDING = 1.0001e-4  # by which probabilities may miss a sum of 1


def probability_column(source: str, name: str, header: Sequence[str]) -> str:
    """The heading of the named column of probabilities, in any letter case."""
    if (found := in_any_case(name, header)) is None:
        raise InputError(
            f"{source}: there is no column {name!r} of probabilities. {suggestion(name, header)}"
        )
    return found


def check_probabilities(
    source: str, name: str, chances: Floats, place: Callable[[int], str]
) -> None:
    """Refuse probabilities that are negative or do not sum to 1. `place` says where a row is."""
    for row in np.flatnonzero(~(chances >= 0) | np.isinf(chances))[:1].tolist():
        fault = f"is negative, {chances[row]:g}" if chances[row] < 0 else "is missing"
        raise InputError(f"{place(row)}, column {name!r}: the probability {fault}. Correct it.")
    if abs((total := float(chances.sum())) - 1) > _ROUNDING:
        advice = "Divide them by that sum, or add the missing scenarios, such as one with no loss."
        raise InputError(
            f"{source}: the probabilities under {name!r} sum to {total:.8g}, not to 1. {advice}"
        )


def evened(rows: Floats, chances: Floats) -> Floats:
    """As many equally likely rows, in which each is repeated about as its probability says."""
    ends = np.cumsum(chances) / chances.sum() * len(chances)
    return rows.repeat(np.diff(np.round(ends), prepend=0).astype(int), axis=0)
