"""Why each allocation changed from one archive to another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .allocation import Allocation
from .allocation_json import brief_json, groups_json
from .plots import plot_contributions
from .rows import Groups
from .tabular import ByName, ByPosition

#: Each cause of a change, in plain words.
CAUSES = {
    "positions": "Positions",
    "trades": "Trades",
    "prices": "Price moves",
    "margins": "Volatility and tails",
    "dependence": "Correlations",
}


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
        """The warnings of the runs behind the explanation."""
        return self.difference.warnings

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self.after.positions

    def to_frame(self) -> pd.DataFrame:
        """A row for each position, and a column for each cause."""
        return _side_by_side({name: own.to_frame() for name, own in steps_of(self).items()})

    def by(self, groups: Groups) -> pd.DataFrame:
        """A row for each group, as in `Allocation.by`, and a column for each cause."""
        return _side_by_side({name: own.by(groups) for name, own in steps_of(self).items()})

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
        rows = {
            CAUSES[name]: (own.estimate.total, own.estimate.total_error)
            for name, own in finest_causes(self).items()
        }
        frame = pd.DataFrame.from_dict(rows, "index", columns=["contribution", "se"])
        title = f"Why {self.after.title} changed"
        return plot_contributions(frame, title, self.after.error_kind, 0, ax, "change")

    def to_dict(self) -> dict[str, Any]:
        """The explanation as `explain --json` prints it."""

        def brief(own: Allocation) -> dict[str, Any]:
            return brief_json(own) | groups_json(own)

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanations(ByName[Explanation]):
    """Why a run's risks changed. ``explanations[name]`` is that allocation's `Explanation`.

    Attributes
    ----------
    explanations : dict of Explanation
        By name.
    warnings : tuple of str
        The warnings that concern all the allocations.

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


def steps_of(found: Explanation) -> dict[str, Allocation]:
    """The earlier allocation, each part and cause of the change, their sum, and the later one."""
    ends = {"difference": found.difference, "after": found.after}
    return {"before": found.before, **found.parts, **found.causes, **ends}


def finest_causes(found: Explanation) -> dict[str, Allocation]:
    """The causes that add up to the change, with the positions' parts in their place if known."""
    causes = {**found.parts, **found.causes}
    return {name: own for name, own in causes.items() if name != "positions" or not found.parts}


def _side_by_side(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name + ending: frame[column]
            for name, frame in frames.items()
            for ending, column in (("", "contribution"), ("_se", "se"))
        }
    )
