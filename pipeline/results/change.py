"""What a change of holdings does to an archive's allocations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .allocation import Allocation
from .estimation import INTERVALS, has_estimation
from .json_data import json_numbers
from .plots import plot_side_by_side
from .tabular import ByName, ByPosition


@dataclass(frozen=True, eq=False, kw_only=True)
class Change(ByPosition):
    """One allocation before and after a trade.

    Attributes
    ----------
    before, after, difference : Allocation
        All three list the positions of either portfolio.
    marginal : pandas.DataFrame or None
        The risk added by one more unit of exposure, for assets held or not. It is None for a stated
        event, a statistic and shortfall.
    hedges : pandas.DataFrame or None
        The single further trades that would cut the risk the most, each with the `total` that a
        full run then gives.

    Examples
    --------
    >>> from riskalloc.pipeline import allocate, whatif
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> today = allocate(model, measure="var", level=0.99)
    >>> print(round(whatif(today, trades={"B": -1})["var99"].difference.total, 2))
    -4.65
    """

    before: Allocation
    after: Allocation
    difference: Allocation
    marginal: pd.DataFrame | None = field(repr=False)
    hedges: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of both runs, and of their difference."""
        return self.difference.warnings

    def to_frame(self) -> pd.DataFrame:
        """A row for each position, and for each other asset that has a marginal risk."""
        columns = {}
        for name in ("before", "after", "difference"):
            own = getattr(self, name).to_frame()
            columns |= {
                f"exposure_{name}": own["exposure"],
                name: own["contribution"],
                f"{name}_se": own["se"],
            }
            if has_estimation(own):
                columns |= {
                    f"{name}_{x}": own[x] for x in ("estimation_se", *INTERVALS["interval"])
                }
        frame = pd.DataFrame(columns)
        if self.marginal is None or self.after.question.by:  # a group has no marginal risk
            return frame
        unheld = [asset for asset in self.marginal.index if asset not in self.after.assets]
        frame = frame.reindex([*frame.index, *unheld], fill_value=0.0)
        marginal = self.marginal.reindex([*self.after.assets, *unheld]).add_prefix("marginal_")
        return frame.assign(**{str(name): column.to_numpy() for name, column in marginal.items()})

    def plot(self, top: int = 20, by: str | None = None, ax: Any = None) -> Any:
        """Draw the largest contributions, before and after.

        Parameters
        ----------
        top : int
            How many rows to draw. 0 draws all.
        by : str, optional
            A column of the holdings to sum by.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        sides = {"before": self.before, "after": self.after}
        rows = {name: own.to_frame() if by is None else own.by(by) for name, own in sides.items()}
        frame = pd.DataFrame({name: own["contribution"] for name, own in rows.items()})
        return plot_side_by_side(frame, self.after.title, "contribution", top, ax)

    def to_dict(self) -> dict[str, Any]:
        """The change as `whatif --json` prints it."""
        content: dict[str, Any] = {
            name: getattr(self, name).to_dict() for name in ("before", "after", "difference")
        }
        return content | {
            name: None
            if x is None
            else {"assets": list(x.index), **json_numbers(x, list(x.columns))}
            for name, x in (("marginal", self.marginal), ("hedges", self.hedges))
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class WhatIf(ByName[Change]):
    """What a trade does to a run. ``whatif[name]`` is that allocation's `Change`.

    Attributes
    ----------
    allocations : dict of Change
        By name.
    warnings : tuple of str
        The warnings that concern all the allocations.
    shown : str
        Which of the archive's runs it starts from, if it has several.

    Examples
    --------
    >>> from riskalloc.pipeline import allocate, whatif
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> today = allocate(model, measure="var", level=0.99)
    >>> whatif(today, trades={"B": -1}).to_frame()["after"].round(2).tolist()
    [6.98, 0.0]
    """

    allocations: Mapping[str, Change]
    warnings: tuple[str, ...]
    shown: str = ""  # which of the archive's runs it starts from, if it has several

    @property
    def breached(self) -> bool:
        """True if any limit is breached after the trade."""
        return any(change.after.breached for change in self.allocations.values())
