"""An allocation's samples as a dataset, and a user's own statistic of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray
from dask.delayed import delayed

from ...models.arrays import Floats
from ...models.errors import InputError
from ..engine.samples import Samples

_MOST_EAGER = 2**24  # values, beyond which the losses stay on disk


@dataclass(frozen=True)
class Statistic:
    """A figure from an allocation's samples.

    Attributes
    ----------
    value : float
        The figure.
    se : float
        Its standard error, from having only these draws or scenarios.

    Examples
    --------
    >>> print(Statistic(0.3125, 0.004))
    0.3125 ± 0.004
    """

    value: float
    se: float

    def __str__(self) -> str:
        return f"{self.value:.4g} ± {self.se:.2g}"


def samples_dataset(samples: Samples, positions: Sequence[str], assets: Sequence[str]) -> Any:
    """The draws that have any weight. Many losses are read by Dask, as they are needed."""
    weights = samples.weights()
    pieces = list(samples.pieces(wanted := weights != 0))
    if wanted.sum() * len(positions) <= _MOST_EAGER:
        losses: Any = np.concatenate([read() for read, _ in pieces])
    else:
        from dask import array  # slow to import

        tasks = ((delayed(read, traverse=False)(), count) for read, count in pieces)
        losses = array.concatenate(
            [array.from_delayed(x, (n, len(positions)), float) for x, n in tasks]
        )
    return xarray.Dataset(
        {"loss": (("draw", "position"), losses), "weight": ("draw", weights[wanted])},
        {
            "position": np.array(positions, object),
            "asset": ("position", np.array(assets, object)),
            "section": ("draw", samples.sections[wanted]),
        },
    )


def values_by_draw(
    samples: Samples, positions: Sequence[str], function: Callable[[pd.DataFrame], Any]
) -> Floats:
    """The function of each of the samples' rows, which it is given a block at a time."""
    found = []
    for read, count in samples.pieces():
        found.append(np.asarray(function(pd.DataFrame(read(), columns=list(positions))), float))
        if found[-1].shape[:1] != (count,):
            raise InputError(
                f"the function must give a value for each row, and gave the shape "
                f"{found[-1].shape} for {count:,} rows. Reduce over the draws in `summary`."
            )
    return np.concatenate(found)


def statistic_of(
    samples: Samples, values: Floats, summary: Callable[[Floats, Floats], Any] | None
) -> Statistic:
    """The summary of the rows' values, with the error of a jackknife over the sections."""
    if summary is None and values.ndim > 1:
        raise InputError("the function gives several values a draw, so give a `summary` of them.")

    def without(section: int) -> float:
        weights = samples.weights(section)
        return float(summary(values, weights) if summary else weights @ values)

    others = np.array([without(k) for k in np.flatnonzero(samples.masses).tolist()])
    return Statistic(without(-1), float(np.sqrt((len(others) - 1) * others.var())))
