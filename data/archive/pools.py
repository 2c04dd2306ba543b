"""The groups /stages/pool-KEY: draws of the risk factors and their table, for later questions."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...models.arrays import Floats
from .fields import Field, listed, packed, unpacked
from .schema import POOL, TABLE
from .stages import Stage

_ARRAYS = ("value", "weight", "median", "spread")


def has_pool(stage: Stage) -> bool:
    """Whether the stage's pool was written to its end."""
    return stage.archive.has(f"{stage.name}/{POOL.path}")


def write_pool(stage: Stage, pool: Any) -> None:
    """Store a pool in its stage."""
    arrays = zip(_ARRAYS, (pool.values, pool.weights, pool.medians, pool.spreads), strict=True)
    content = POOL.dataset({"error": pool.relative_error}, factor=pool.assets, **dict(arrays))
    stage.archive.write(f"{stage.name}/{POOL.path}", content)


def read_pool(stage: Stage) -> tuple[Any, ...]:
    """The fields of the stage's pool, in order."""
    stored = stage.archive.read(f"{stage.name}/{POOL.path}")
    arrays = (stored[name].values for name in _ARRAYS)
    return tuple(stored["factor"].values.tolist()), *arrays, stored.attrs["error"]


def write_table(stage: Stage, assets: Sequence[str], arrays: Mapping[str, Floats]) -> None:
    """Store the table of the factors' losses that a pool was drawn from."""
    small = {name: x for name, x in arrays.items() if name != "cubics"}
    fields = listed({name: Field((), x.shape, x.dtype.name) for name, x in small.items()})
    content = TABLE.dataset(
        {"fields": fields}, factor=assets, cubic=arrays["cubics"], packed=packed(small)
    )
    stage.archive.write(f"{stage.name}/{TABLE.path}", content)


def read_table(stage: Stage, assets: Sequence[str]) -> dict[str, Floats] | None:
    """The arrays of the stage's table, if it has one of just those factors."""
    if not stage.archive.has(path := f"{stage.name}/{TABLE.path}"):
        return None
    stored = stage.archive.read(path)
    if stored["factor"].values.tolist() != list(assets):
        return None
    small = unpacked(stored["packed"].values, stored.attrs["fields"])
    return small | {"cubics": stored["cubic"].values}
