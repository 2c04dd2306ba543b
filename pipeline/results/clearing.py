"""A clearing house's margins and default fund, as the user gets them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...tasks.estimate import Estimate
from ..text import with_estimation_error
from .json_data import json_number, json_numbers
from .plots import plot_side_by_side
from .tabular import Tabular

FIGURES = ("margin", "stressed_loss", "marginal_es", "delta_covar")


class MemberRisks(NamedTuple):
    """The job's [clearing], and by member each of the `FIGURES` with its standard error."""

    settings: Mapping[str, Any]
    values: Floats
    errors: Floats
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Clearing(Tabular):
    """The members' initial margins, and the default fund with each way to split it.

    Attributes
    ----------
    members : tuple of str
        Their names.

    References
    ----------
    Armenti et al. (2016), for the split by shortfall risk.

    Examples
    --------
    >>> from riskalloc.pipeline import run
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> north = {"asset": "A", "exposure": 2, "member": "North"}
    >>> south = {"asset": "B", "exposure": -1, "member": "South"}
    >>> job = {"model": model, "portfolio": {"positions": [north, south]}, "clearing": {}}
    >>> run(job).clearing.covered
    ('North', 'South')
    """

    members: tuple[str, ...]
    _risks: MemberRisks
    _shortfalls: Mapping[str, Estimate]  # by the allocation's name

    @property
    def settings(self) -> dict[str, Any]:
        """The job's [clearing], with its defaults."""
        return dict(self._risks.settings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the members' figures."""
        return self._risks.warnings

    @property
    def covered(self) -> tuple[str, ...]:
        """The members whose default sets the fund."""
        return tuple(self.members[k] for k in self._covered)

    @property
    def fund(self) -> float:
        """The default fund."""
        return self.settings["multiplier"] * float(self._beyond[self._covered].sum())

    @property
    def fund_se(self) -> float:
        """The fund's standard error, as if its terms' errors were all at their worst together."""
        return self.settings["multiplier"] * float(self._risks.errors[:2, self._covered].sum())

    def summary(self) -> str:
        """The fund, and how it was sized."""
        settings = self.settings
        times = f", times {settings['multiplier']:.4g}" if settings["multiplier"] != 1 else ""
        return (
            f"Default fund = {with_estimation_error(self.fund, self.fund_se)}: the loss of "
            f"{' and '.join(self.covered)} at {100 * settings['fund_level']:.6g}% beyond a margin "
            f"of VaR {100 * settings['margin_level']:.6g}%{times}."
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each member."""
        columns, (values, errors) = {}, self._risks[1:3]
        for name, own, error in zip(FIGURES, values, errors, strict=True):
            columns |= {name: own, f"{name}_se": error}
        columns["beyond_margin"] = self._beyond
        margins = Estimate(np.maximum(values[0], 0), np.diag(errors[0]), 0 * errors[0])
        for name, estimate in (("margin", margins), *self._shortfalls.items()):
            clashes = name == "margin" and estimate is not margins
            key = f"fund_by_{name}_allocation" if clashes else f"fund_by_{name}"
            shares = estimate.values / (estimate.total or np.nan)
            moves = estimate.deviations - np.outer(estimate.deviations.sum(axis=1), shares)
            spreads = np.linalg.norm(moves, axis=0) / (abs(estimate.total) or np.nan)
            spreads = spreads if estimate.identified else spreads * np.nan
            own_errors = np.hypot(self.fund * spreads, self.fund_se * shares)
            columns |= {key: self.fund * shares, f"{key}_se": own_errors}
        return pd.DataFrame(columns, pd.Index(self.members, name=self.settings["by"]))

    def plot(self, top: int = 20, ax: Any = None) -> Any:
        """Draw the largest members' parts of the fund, under each way to split it.

        Parameters
        ----------
        top : int
            How many rows to draw. 0 draws all.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        frame = self.to_frame()
        splits = [name for name in frame.filter(regex="^fund_by_") if f"{name}_se" in frame]
        parts = frame.filter(splits).rename(columns=lambda name: name.replace("fund_by_", "by "))
        return plot_side_by_side(parts, "Default fund", "part of the fund", top, ax)

    def to_dict(self) -> dict[str, Any]:
        """The fund and the members' figures, as `--json` prints them."""
        whole = {
            "fund": self.fund,
            "fund_se": json_number(self.fund_se),
            "covered": list(self.covered),
        }
        frame = self.to_frame()
        members = {"members": list(self.members), **json_numbers(frame, list(frame))}
        return self.settings | whole | members | {"warnings": list(self.warnings)}

    def __repr__(self) -> str:
        return f"<Clearing: {len(self.members)} members, default fund {self.fund:.6g}>"

    @property
    def _beyond(self) -> Floats:
        return np.maximum(self._risks.values[1] - self._risks.values[0], 0)

    @property
    def _covered(self) -> list[int]:
        order = np.argsort(-self._beyond, kind="stable").tolist()
        choices = [order[:1], order[1:3]] if self.settings["cover"] == "emir" else [order[:2]]
        return max(choices, key=lambda own: self._beyond[own].sum())


def clearing_of(allocations: Iterable[Any]) -> Clearing | None:
    """The clearing house of a run, if any of its allocations splits a default fund."""
    found = [own for own in allocations if own.additions.members]
    alike = {own.name: own.estimate for own in found if own.positions == found[0].positions}
    return Clearing(found[0].positions, found[0].additions.members, alike) if found else None
