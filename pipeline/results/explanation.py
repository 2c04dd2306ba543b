"""Why each allocation changed from one archive to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .allocation import Allocation
from .briefing import CAUSES
from .plots import plot_contributions
from .tabular import ByName, ByPosition


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanation(ByPosition):
    """Why one allocation changed.

    Attributes
    ----------
    before, after, difference : Allocation
        All list the positions of either book.
    causes : dict of Allocation
        "positions", "margins" and "dependence", which add up to the difference.
    parts : dict of Allocation
        If the holdings give quantities, the first cause split into "trades" and "prices".

    Examples
    --------
    >>> from riskalloc.pipeline import allocate, explain
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> old = allocate(model, {"A": 1, "B": 1}, measure="var", level=0.99)
    >>> new = allocate(model, {"A": 2, "B": 2}, measure="var", level=0.99)
    >>> explain(old, new)["var99"].to_frame()["positions"].round(2).tolist()
    [4.19, 7.44]
    """

    before: Allocation
    after: Allocation
    difference: Allocation
    causes: Mapping[str, Allocation] = field(repr=False)
    parts: Mapping[str, Allocation] = field(repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the runs behind it."""
        return self.difference.warnings

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self.after.positions

    def to_frame(self) -> pd.DataFrame:
        """A row for each position, and a column for each cause."""
        return _side_by_side({name: own.to_frame() for name, own in self._steps.items()})

    def by(self, groups: str | Sequence[str] | Mapping[str, Any] | pd.Series) -> pd.DataFrame:
        """The same by group, as in `Allocation.by`."""
        return _side_by_side({name: own.by(groups) for name, own in self._steps.items()})

    def plot(self, ax: Any = None) -> Any:
        """Draw what each cause added to the risk, the largest first.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        causes = {**self.parts, **self.causes}
        rows = {
            CAUSES[name]: (own.estimate.total, own.estimate.total_error)
            for name, own in causes.items()
            if not (self.parts and name == "positions")
        }
        frame = pd.DataFrame.from_dict(rows, "index", columns=["contribution", "se"])
        title = f"Why {self.after.title} changed"
        return plot_contributions(frame, title, self.after.error_kind, 0, ax, "change")

    def to_dict(self) -> dict[str, Any]:
        """As `explain --json` prints it."""

        def brief(own: Allocation) -> dict[str, Any]:
            return own._brief() | own._groups()

        causes = {name: brief(own) for name, own in self.causes.items()}
        if self.parts:
            causes["positions"]["parts"] = {name: brief(own) for name, own in self.parts.items()}
        return {
            "positions": list(self.positions),
            "before": self.before.to_dict(),
            "after": self.after.to_dict(),
            "difference": brief(self.difference),
            "causes": causes,
            "warnings": list(self.warnings),
        }

    @property
    def _steps(self) -> dict[str, Allocation]:
        ends = {"difference": self.difference, "after": self.after}
        return {"before": self.before, **self.parts, **self.causes, **ends}


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanations(ByName[Explanation]):
    """Why a run's risks changed. ``explanations[name]`` is that allocation's `Explanation`.

    Attributes
    ----------
    explanations : dict of Explanation
        By name.
    warnings : tuple of str
        Those that concern them all.

    Examples
    --------
    >>> from riskalloc.pipeline import allocate, explain
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> old = allocate(model, {"A": 1, "B": 1}, measure="var", level=0.99)
    >>> new = allocate(model, {"A": 2, "B": 2}, measure="var", level=0.99)
    >>> list(explain(old, new).explanations)
    ['var99']
    """

    explanations: Mapping[str, Explanation]
    warnings: tuple[str, ...]

    _key = "explanations"

    def _sheets(self) -> dict[str, pd.DataFrame]:
        totals = {
            (name, step): {"total": own.estimate.total, "total_se": own.estimate.total_error}
            for name, explanation in self.explanations.items()
            for step, own in explanation._steps.items()
        }
        frame = pd.DataFrame.from_dict(totals, orient="index").rename_axis(["allocation", "step"])
        sheets = {"contributions": self.to_frame(), "totals": frame}
        groups: Any = {
            (name, column): own.by(column)
            for name, own in self.explanations.items()
            for column in own.after.group_by
            if own.after.total is not None
        }
        names = ["allocation", "column", "label"]
        return sheets | ({"groups": pd.concat(groups, names=names)} if groups else {})


def _side_by_side(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name + ending: frame[column]
            for name, frame in frames.items()
            for ending, column in (("", "contribution"), ("_se", "se"))
        }
    )
