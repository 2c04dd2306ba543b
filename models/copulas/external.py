"""Copulas from outside riskalloc: any object that can draw, or a table of its draws."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from ..errors import InputError, name_list
from .base import FARTHEST_LOGIT, Copula
from .grouped_t import GroupedTCopula
from .nested_frank import NestedFrankCopula

_TRIAL = 4096  # draws
_MOST_DISTANCE = 3.0  # Kolmogorov's, times the root of the rows: uniforms pass it once in 3e7
_LEAST_DISTANCE = 0.01  # that is refused, however many rows there are

Generator = np.random.Generator
#: The ways in which libraries' `sample` takes a generator, the number of draws, and their width.
_CALLS: tuple[Callable[[Any, Generator, int, int], Any], ...] = (
    lambda draw, rng, count, _: draw(count, rng=rng),
    lambda draw, rng, count, _: draw(count, random_state=rng),
    lambda draw, rng, count, _: draw(count, seeds=rng.integers(2**31, size=8).tolist()),
    lambda draw, rng, count, _: draw(count, seed=int(rng.integers(2**31))),
    lambda draw, rng, count, size: draw(rng, count, size),
)


@dataclass(frozen=True, eq=False)
class ExternalCopula(Copula):
    """The `columns` of what an object draws. An archive keeps all but that `source`."""

    name: str
    fingerprint: str  # of some of its draws
    width: int
    columns: list[int]
    source: Any = field(default=None, repr=False)
    call: int = 0  # among `_CALLS`
    uniform: bool = True  # whether it draws uniforms, or else their logits

    family = "external"
    external = True

    @staticmethod
    def of(source: Any, width: int) -> "ExternalCopula":
        """The copula of an object whose `sample` gives so many coordinates."""
        name, calls = type(source).__name__, range(len(_CALLS))
        for call in calls[-1:] if isinstance(source, Copula) else calls:
            try:
                trials = [
                    _CALLS[call](source.sample, np.random.default_rng(0), _TRIAL, width)
                    for _ in range(2)
                ]
            except TypeError as error:
                if call == calls[-1]:
                    raise InputError(
                        f"{name}.sample could not be called ({error}). It must take the number of "
                        "draws and `rng`, a NumPy generator."
                    ) from None
                continue
            first, second = (np.asarray(trial, float) for trial in trials)
            if first.shape != (_TRIAL, width):
                raise InputError(
                    f"{name}.sample gave the shape {first.shape} for {_TRIAL} draws of {width} "
                    "margins. Give a row for each draw, and a column for each margin."
                )
            uniform = bool(first.min() >= 0 and first.max() <= 1)
            check_uniform(first if uniform else special.expit(first), list(range(1, width + 1)))
            if not np.array_equal(first, second):
                raise InputError(f"{name}.sample must draw from the generator that it is given.")
            mark = hashlib.sha256(first.astype("<f4").tobytes()).hexdigest()[:16]
            return ExternalCopula(name, mark, width, [*range(width)], source, call, uniform)
        raise AssertionError

    @property
    def size(self) -> int:
        return len(self.columns)

    def select(self, positions: Integers) -> Self:
        return replace(self, columns=[self.columns[k] for k in positions])

    def to_table(self) -> dict[str, Any]:
        keys = ("family", "name", "fingerprint", "width", "columns")
        return {key: getattr(self, key) for key in keys}

    def sample(self, rng: Generator, count: int, size: int) -> Floats:
        if self.source is None:
            raise InputError(
                f"the copula is a {self.name} from a Python program, whose code no archive holds, "
                "and this needs new draws. Ask with that model in Python, or loosen `tolerance`."
            )
        if not count:
            return np.zeros((0, size))
        drawn = np.asarray(_CALLS[self.call](self.source.sample, rng, count, self.width), float)
        own = drawn[:, self.columns]
        logits = special.logit(own.clip(2.0**-54, 1 - 2.0**-53)) if self.uniform else own
        return logits.clip(-FARTHEST_LOGIT, FARTHEST_LOGIT)


@dataclass(frozen=True, eq=False)
class TableCopula(Copula):
    """Uniforms that another program drew, by row. A run uses each row once, as a scenario."""

    uniforms: Any

    family = "table"

    @property
    def size(self) -> int:
        return np.shape(self.uniforms)[1]

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        table = self.uniforms
        if any(isinstance(name, str) for name in getattr(table, "columns", ())):
            if lacking := [asset for asset in assets if asset not in table.columns]:
                raise InputError(f"the uniforms have no column for {name_list(lacking)}. Add one.")
            table = table[list(assets)]
        try:
            values = np.asarray(table, float)
        except (TypeError, ValueError):
            raise InputError("the uniforms must all be numbers.") from None
        if values.ndim != 2 or values.shape[1] != len(assets) or not len(values):
            raise InputError(
                f"the uniforms have the shape {values.shape}. Give a row for each draw, and a "
                f"column for each of the {len(assets)} margins."
            )
        check_uniform(values, list(assets))
        return replace(self, uniforms=values)

    def select(self, positions: Integers) -> Self:
        return replace(self, uniforms=self.uniforms[:, positions])

    def fixed_draws(self) -> Floats:
        return self._logits(slice(None))

    def _logits(self, rows: Any) -> Floats:
        """The logits of those rows. A 0 or a 1, as from rounding, is moved half a rank in."""
        values, half = self.uniforms[rows], 0.5 / len(self.uniforms)
        return special.logit(np.where(values == 0, half, np.where(values == 1, 1 - half, values)))

    def sample(self, rng: Generator, count: int, size: int) -> Floats:
        return self._logits(rng.integers(len(self.uniforms), size=count))


_OWN_DRAWN = (GroupedTCopula, NestedFrankCopula, ExternalCopula, TableCopula)


def check_uniform(values: Floats, names: list[Any]) -> None:
    """Refuse draws of which any column is plainly not uniform between 0 and 1."""
    ranks = (np.arange(len(values)) + 0.5) / len(values)
    for name, column in zip(names, values.T, strict=True):
        distance = np.abs(np.sort(column) - ranks).max()
        most = max(_MOST_DISTANCE / len(values) ** 0.5, _LEAST_DISTANCE)
        if not (distance <= most and column.min() >= 0 and column.max() <= 1):
            raise InputError(
                f"column {name} of the draws is not uniform between 0 and 1: it runs from "
                f"{column.min():.3g} to {column.max():.3g}, with median {np.median(column):.3g}. "
                "Give the copula's own draws, or ranks divided by one more than their number."
            )


def copula_from(given: Any, size: int) -> Copula:
    """A copula of one of riskalloc's families, from that or from anything that stands for one."""
    if hasattr(given, "shape"):
        return TableCopula(given)
    drawn = getattr(given, "construction", Copula.construction) == Copula.construction
    if isinstance(given, Copula) and (isinstance(given, _OWN_DRAWN) or not drawn):
        return given
    if not callable(getattr(given, "sample", None)):
        raise InputError(
            f"expected a copula, an object with `sample` or a table of uniforms, not "
            f"{type(given).__name__}."
        )
    return ExternalCopula.of(given, size)
