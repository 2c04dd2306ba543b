"""A continuous distribution of `scipy.stats` as a margin.

It is kept as a name and numbers, so that a job or an archive can hold it without a pickle.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from ..families import checked_number
from .base import Margin
from .normal import Normal
from .student_t import StudentT

PREFIX = "scipy."
_PROBES = np.array([1e-5, 1e-7, 1e-10, 1e-12])


@dataclass(frozen=True)
class ScipyLaw(Margin):
    """`scipy.stats.NAME(**parameters)`, which a job states as the family "scipy.NAME"."""

    name: str
    parameters: tuple[tuple[str, float], ...]

    family = "scipy"

    def __post_init__(self) -> None:
        if np.isnan(self._law.support()).any():
            raise InputError(f"SciPy's {self.name} cannot have {dict(self.parameters)}.")

    @staticmethod
    def of(frozen: Any) -> Margin:
        """The margin for a frozen distribution."""
        law = getattr(frozen, "dist", None)
        name = getattr(law, "name", "")
        if law is None or type(_families().get(name)) is not type(law):
            raise InputError(
                "a SciPy margin must be one of the continuous distributions in scipy.stats, "
                "frozen, such as scipy.stats.weibull_min(1.5, scale=2)."
            )
        by_place = dict(zip(_parameter_names(law), frozen.args, strict=False))
        return ScipyLaw.from_name(name, by_place | frozen.kwds)

    @staticmethod
    def from_name(name: str, parameters: Mapping[str, Any]) -> Margin:
        """The margin for a name in `scipy.stats`. Elliptical ones get their own families."""
        if name not in _families():
            hint = suggestion(name, _families())
            raise InputError(f"scipy.stats has no continuous distribution {name!r}. {hint}")
        known = _parameter_names(_families()[name])
        given = {"loc": 0.0, "scale": 1.0, **parameters}
        if given.keys() != set(known):
            raise InputError(f"{PREFIX}{name} takes the parameters {', '.join(known)}.")
        numbers = {key: checked_number(key, given[key]) for key in known}
        native = {"norm": Normal, "t": StudentT}.get(name)
        return native(**numbers) if native else ScipyLaw(name, tuple(numbers.items()))

    def cdf(self, loss: Floats) -> Floats:
        return self._call("cdf", loss)

    def survival(self, loss: Floats) -> Floats:
        return self._call("sf", loss)

    def quantile(self, probability: Floats) -> Floats:
        return self._call("ppf", probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self._call("isf", probability)

    def log_density(self, loss: Floats) -> Floats:
        return self._call("logpdf", loss)

    def score(self, loss: Floats) -> Floats:
        (low, high), (first, median, third) = self.support, self._quartiles
        room = np.minimum(loss - low, high - loss)
        step = 1e-5 * np.minimum(room, np.abs(loss - median) + third - first)
        return (self.log_density(loss + step) - self.log_density(loss - step)) / (2 * step)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._law.support()
        return float(low), float(high)

    @cached_property
    def mean(self) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        return float(self._call("mean")) if min(self.tail_indices) > 1 else math.nan

    @cached_property
    def tail_indices(self) -> tuple[float, float]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Estimate the indices from far quantiles. One that still grows there is infinite."""
        indices = []
        for end, quantile in zip(self.support, (self.quantile, self.upper_quantile), strict=True):
            index = math.inf
            if math.isinf(end):
                gaps = np.abs(quantile(_PROBES / 10) - quantile(_PROBES))
                near, _, far = -np.diff(np.log(_PROBES)) / np.maximum(np.diff(np.log(gaps)), 1e-9)
                index = round(float(far), 2) if far < min(1.1 * near, 100) else math.inf
            indices.append(index)
        return indices[0], indices[1]

    def to_table(self) -> dict[str, Any]:
        return {"family": PREFIX + self.name, **dict(self.parameters)}

    @cached_property
    def _law(self) -> Any:
        return _families()[self.name](**dict(self.parameters))

    @cached_property
    def _quartiles(self) -> Floats:
        return self.quantile(np.array([0.25, 0.5, 0.75]))

    def _call(self, method: str, *arguments: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self._law, method)(*arguments), dtype=float)


def _families() -> dict[str, Any]:
    from scipy import stats  # slow to import, and most models do without it

    return {name: law for name, law in vars(stats).items() if isinstance(law, stats.rv_continuous)}


def _parameter_names(law: Any) -> list[str]:
    return [*(law.shapes or "").replace(",", " ").split(), "loc", "scale"]


def checked_margin(name: str, given: Any) -> Margin:
    """`given` as a margin, if it is one or a frozen SciPy distribution."""
    if type(given).__module__.startswith("scipy."):
        return ScipyLaw.of(given)
    if not isinstance(given, Margin):
        raise InputError(f"{name} must be a margin, not {given!r:.40}.")
    return given
