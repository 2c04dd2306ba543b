"""Risk measures of the portfolio's loss S, whose Euler contributions are conditional means."""

from dataclasses import dataclass
from typing import Any

from .errors import InputError, suggestion
from .families import checked_number

MEASURES = {"var": "VaR", "rvar": "RVaR", "es": "ES"}
HIGHEST_LEVEL = 1 - 1e-9


@dataclass(frozen=True)
class RiskMeasure:
    """VaR conditions on S = VaR, ES on S ≥ VaR, and RVaR on S lying between two VaRs."""

    name: str
    levels: tuple[float, ...]

    @staticmethod
    def of(name: str, level: Any) -> "RiskMeasure":
        """The measure that a job's `measure` and `level` keys state."""
        if name not in MEASURES:
            raise InputError(f"unknown measure {name!r}. {suggestion(name, MEASURES)}")
        given = list(level) if isinstance(level, list | tuple) else [level]
        levels = tuple(_checked_level(value) for value in given)
        if name == "rvar" and (len(levels) != 2 or levels[0] >= levels[1]):
            raise InputError("rvar needs two levels, the lower first, such as [0.975, 0.99].")
        if name != "rvar" and len(levels) != 1:
            raise InputError(f"{name} takes one level, such as 0.99. For a range, use rvar.")
        return RiskMeasure(name, levels)

    @property
    def level(self) -> float | list[float]:
        """The level as a job states it."""
        return self.levels[0] if len(self.levels) == 1 else list(self.levels)

    @property
    def title(self) -> str:
        """A heading such as "VaR 99.9%"."""
        return f"{MEASURES[self.name]} " + " to ".join(f"{100 * p:.10g}%" for p in self.levels)

    @property
    def key(self) -> str:
        """A short name such as "var999"."""
        return self.name + "_".join(f"{level:.12g}"[2:].ljust(2, "0") for level in self.levels)


def _checked_level(value: Any) -> float:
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
