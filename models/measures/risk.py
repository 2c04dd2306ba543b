"""Risk measures: of the portfolio's loss S, or of one loss given a crisis event."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from ..families import checked_number
from .distortions import DISTORTIONS, Distortion

MEASURES = {
    "var": "VaR",
    "rvar": "RVaR",
    "es": "ES",
    "std": "standard deviation",
    "gini": "Gini shortfall",
    "shortfall": "shortfall risk",
    **{name: distortion.title for name, distortion in DISTORTIONS.items()},
}
STATISTICS = {"mean": "mean", "var": "VaR", "rvar": "RVaR", "es": "ES"}
OTHER_NAMES = {"cvar": "es", "tvar": "es", "cte": "es", "avar": "es", "etl": "es"}
OTHER_NAMES |= {"ph": "proportional_hazard", "dual": "dual_power"}
HIGHEST_LEVEL = 1 - 1e-9


@dataclass(frozen=True)
class RiskMeasure:
    """A risk measure, with its levels and any loading or distortion.

    VaR conditions on S = VaR, ES on S ≥ VaR, and RVaR on S lying between two VaRs. The Gini
    shortfall adds `loading` × the tail's Gini mean difference to ES (Koike and Hofert 2020,
    remark 2).
    """

    name: str
    levels: tuple[float, ...] = ()
    loading: float = 0.0
    distortion: Distortion | None = None

    @staticmethod
    def of(
        name: str,
        level: Any = None,
        loading: Any = None,
        among: Mapping[str, str] = MEASURES,
        power: Any = None,
    ) -> "RiskMeasure":
        """The measure that a job's `measure`, `level`, `loading` and `power` keys state."""
        name = OTHER_NAMES.get(name.casefold(), name) if isinstance(name, str) else name
        if name not in among:
            raise InputError(f"unknown measure {name!r}. {suggestion(name, among)}")
        if name in DISTORTIONS:
            keys = {"level": level, "loading": loading, "power": power}
            return RiskMeasure(name, distortion=_distortion(DISTORTIONS[name], keys))
        if power is not None:
            raise InputError(f"{name} takes no power. Remove it.")
        if name == "gini" and (loading is None or checked_number("loading", loading) < 0):
            raise InputError("gini needs a loading of 0 or more, such as 0.25. Add one.")
        if name != "gini" and loading is not None:
            raise InputError(f"{name} takes no loading: only gini and wang do. Remove it.")
        if name in ("std", "mean", "shortfall"):
            if level is not None:
                raise InputError(f"{name} takes no level. Remove it.")
            return RiskMeasure(name)
        if level is None:
            raise InputError(f"{name} needs a level, such as 0.99. Add one.")
        given = list(level) if isinstance(level, list | tuple) else [level]
        levels = tuple(checked_level(value) for value in given)
        if name == "rvar" and (len(levels) != 2 or levels[0] >= levels[1]):
            raise InputError("rvar needs two levels, the lower first, such as [0.975, 0.99].")
        if name != "rvar" and len(levels) != 1:
            raise InputError(f"{name} takes one level, such as 0.99. For a range, use rvar.")
        return RiskMeasure(name, levels, float(loading or 0))

    @property
    def level(self) -> float | list[float] | None:
        """The level as a job states it."""
        return self.levels[0] if len(self.levels) == 1 else list(self.levels) or None

    @property
    def tails(self) -> Floats:
        """The probability beyond each level."""
        return 1 - np.array(self.levels)

    @property
    def title(self) -> str:
        """A heading such as "VaR 99.9%"."""
        levels = " to ".join(f"{100 * p:.10g}%" for p in self.levels)
        loading = f" with loading {self.loading:g}" if self.name == "gini" else ""
        if distortion := self.distortion:
            return f"{distortion.title} with {distortion.key} {distortion.parameter:g}"
        return f"{(MEASURES | STATISTICS)[self.name]} {levels}{loading}".strip()

    @property
    def key(self) -> str:
        """A short name such as "var999"."""
        return self.name + "_".join(f"{level:.12g}"[2:].ljust(2, "0") for level in self.levels)


MEAN = RiskMeasure("mean")


def _distortion(family: type[Distortion], keys: Mapping[str, Any]) -> Distortion:
    for key in (key for key, x in keys.items() if x is not None and key != family.key):
        raise InputError(f"{family.name} takes no {key}, but a {family.key} {family.rule}.")
    if keys[family.key] is None:
        raise InputError(f"{family.name} needs a {family.key} {family.rule}. Add one.")
    return family(checked_number(family.key, keys[family.key]))


def checked_level(value: Any) -> float:
    """`value` as a confidence level."""
    level = checked_number("level", value)
    if 0.5 <= level <= HIGHEST_LEVEL:
        return level
    hint = "Use a value such as 0.99."
    if 0 < level < 0.5:
        hint = f"For a tail probability of {level:g}, use {1 - level:.12g}."
    elif 50 <= level < 100:
        hint = f"For {level:g}%, use {level / 100:.12g}."
    raise InputError(
        f"level is a confidence between 0.5 and {HIGHEST_LEVEL:.9f}, not {level:.12g}. {hint}"
    )
