"""The joint law of the assets' losses: a margin for each, and a copula."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .copulas import COPULAS, Copula, Independence
from .errors import InputError, suggestion
from .families import from_table
from .margins import MARGINS, Margin


@dataclass(frozen=True, eq=False)
class Model:
    """Losses per unit of exposure. The copula's coordinates follow the order of `margins`."""

    margins: Mapping[str, Margin]
    copula: Copula = field(default_factory=Independence)

    def __post_init__(self) -> None:
        object.__setattr__(self, "margins", dict(self.margins))
        if not self.margins:
            raise InputError("model.margins: there are none. State one for each asset.")
        for asset, margin in self.margins.items():
            if not isinstance(asset, str) or not isinstance(margin, Margin):
                raise InputError(f"model.margins: {asset!r} must be a name that maps to a margin.")
        _check_size(self.copula, len(self.margins))

    @property
    def assets(self) -> tuple[str, ...]:
        """The assets' names, in order."""
        return tuple(self.margins)

    def positions(self, assets: Sequence[str]) -> np.ndarray:
        """Where each of `assets` stands in the model."""
        return _positions(assets, self.assets)

    def select(self, assets: Sequence[str]) -> "Model":
        """The model of `assets` alone, in that order."""
        copula = self.copula.select(self.positions(assets))
        return Model({asset: self.margins[asset] for asset in assets}, copula)

    def to_dict(self) -> dict[str, Any]:
        """The model as a job's `[model]` table, ready for JSON."""
        copula = {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in self.copula.to_table().items()
        }
        if self.copula.size is not None:
            copula["assets"] = list(self.assets)
        margins = {asset: margin.to_table() for asset, margin in self.margins.items()}
        return {"copula": copula, "margins": margins}

    @staticmethod
    def from_dict(table: Mapping[str, Any]) -> "Model":
        """The model that a job's `[model]` table states."""
        for key in table:
            if key not in ("copula", "margins"):
                hint = suggestion(key, ("copula", "margins"))
                raise InputError(f"model: unknown key {key!r}. {hint}")
        stated = table.get("margins")
        if not isinstance(stated, Mapping):
            raise InputError("model.margins: missing. Add a table with a margin for each asset.")
        margins: dict[str, Margin] = {}
        for asset, margin in stated.items():
            with _at(f"model.margins.{asset}"):
                margins[asset] = from_table(margin, MARGINS)
        if "copula" not in table and len(margins) > 1:
            raise InputError('model.copula: missing. Add one, such as { family = "independence" }.')
        with _at("model.copula"):
            copula, order = _stated_copula(table.get("copula", {"family": "independence"}), margins)
        _check_size(copula, len(margins))
        return Model(margins, copula.select(_positions(list(margins), order)))


def _stated_copula(table: Any, assets: Mapping[str, Margin]) -> tuple[Copula, list[str]]:
    order = list(assets)
    if isinstance(table, Mapping):
        table = dict(table)
        order = table.pop("assets", order)
        # An elliptical copula is its own survival copula.
        if not isinstance(table.pop("survival", False), bool):
            raise InputError("survival must be true or false.")
    if not isinstance(order, list | tuple) or sorted(map(str, order)) != sorted(map(str, assets)):
        raise InputError("assets must list each name in model.margins exactly once.")
    return from_table(table, COPULAS), [str(asset) for asset in order]


def _check_size(copula: Copula, count: int) -> None:
    if copula.size not in (None, count):
        raise InputError(
            f"model.copula: it is for {copula.size} assets, but there are {count} margins. "
            "Give corr one row and one column for each margin."
        )


def _positions(assets: Sequence[str], among: Sequence[str]) -> np.ndarray:
    position = {asset: index for index, asset in enumerate(among)}
    return np.array([position[str(asset)] for asset in assets], dtype=int)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
