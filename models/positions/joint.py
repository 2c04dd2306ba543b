"""A Python function of several factors' losses.

No table could hold its kinks and jumps, so every draw calls it, and it travels to the workers with
their tasks. An archive holds no code: only what is needed to read the results back.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from ..arrays import Floats
from ..errors import InputError, name_list
from .base import Position
from .rays import growth_along_rays

_PROBES, _STEP = 2**14, 2.0**-20


@dataclass(frozen=True)
class JointFunction(Position):
    """It loses `quantity` times the function of the losses of `assets`."""

    kind, continuous = "joint_function", False

    assets: tuple[str, ...]
    function: str  # its name
    digest: str  # of its values at fixed points, of sizes from 1e-4 to 1e9
    unit_deltas: tuple[float, ...]
    unit_growth: tuple[float, ...] = field(repr=False)
    quantity: float = 1.0
    code: Callable[..., Any] | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._check("quantity")
        for key in ("assets", "unit_deltas", "unit_growth"):
            object.__setattr__(self, key, tuple(getattr(self, key)))

    @staticmethod
    def of(
        position: str, assets: Sequence[str], function: Callable[..., Any], quantity: float = 1.0
    ) -> "JointFunction":
        """The position that loses `function(L₁, L₂, …)`, which must take arrays."""
        name, count = getattr(function, "__qualname__", type(function).__qualname__), len(assets)
        if len(set(assets)) < count:
            raise InputError(f"the function {name} names an asset twice. Name each once.")

        def values(*losses: Floats) -> Floats:
            return _values(function, name, losses)

        rng, steps = np.random.default_rng(0), _STEP * np.eye(count)
        probes = rng.standard_normal((count, _PROBES)) * 10 ** rng.uniform(-4, 9, _PROBES)
        digest = hashlib.sha256(np.nan_to_num(values(*probes)).astype("<f8").tobytes()).hexdigest()
        above, below = (np.nan_to_num(values(*x), posinf=0, neginf=0) for x in (steps, -steps))
        slopes = (above - below) / (2 * _STEP)
        return JointFunction(
            position,
            ", ".join(assets),
            tuple(assets),
            name,
            digest,
            tuple(float(f"{slope:.8g}") for slope in slopes),
            tuple(growth_along_rays(values, count).tolist()),
            quantity,
            _Portable(function),
        )

    @property
    def factors(self) -> tuple[str, ...]:
        return self.assets

    def loss(self, *factor_losses: Floats) -> Floats:
        if self.code is None:
            raise InputError(
                f"{self.position} is the Python function {self.function}, and an archive holds no "
                "code. Start from the result that allocate returned, in the same process."
            )
        losses = np.broadcast_arrays(*factor_losses)
        found = _values(self.code, self.function, [loss.ravel() for loss in losses])
        for row in np.flatnonzero(~np.isfinite(found))[:1]:
            place = name_list([f"{loss.ravel()[row]:g}" for loss in losses], len(losses))
            raise InputError(
                f"the function {self.function} is not finite at losses of {place}. Give it a value "
                "there."
            )
        return self.quantity * found.reshape(losses[0].shape)

    @property
    def deltas(self) -> tuple[float, ...]:
        return tuple(self.quantity * delta for delta in self.unit_deltas)

    @property
    def growth(self) -> Floats:
        return np.sign(self.quantity) * np.array(self.unit_growth)


@dataclass(frozen=True)
class _Portable:
    """A function that a worker unpickles at its first call, where a failure can be reported."""

    function: Callable[..., Any] | bytes

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.function
        return _Portable, (own if isinstance(own, bytes) else cloudpickle.dumps(own),)

    def __call__(self, *losses: Floats) -> Any:
        return self._loaded(*losses)

    @cached_property
    def _loaded(self) -> Callable[..., Any]:
        try:
            return (
                pickle.loads(self.function) if isinstance(self.function, bytes) else self.function
            )
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"a worker cannot load a position's function: {error}. Install its module on the "
                "workers, or define it in the script that is run."
            ) from None


def _values(function: Callable[..., Any], name: str, losses: Sequence[Floats]) -> Floats:
    rule = (
        f"It must take {len(losses)} NumPy arrays, one of losses per unit for each asset, and "
        "return an array of the position's losses."
    )
    try:
        with np.errstate(all="ignore"):
            found = np.asarray(function(*(np.array(loss, float) for loss in losses)), float)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the function {name} fails with {error!r}. {rule}") from error
    if found.shape != losses[0].shape:
        raise InputError(f"the function {name} returns the shape {found.shape}. {rule}")
    return found
