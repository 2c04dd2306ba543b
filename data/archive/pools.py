"""The groups /stages/pool-KEY/draws: weighted draws of the risk factors, for later questions."""

from typing import Any

from .schema import POOL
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
