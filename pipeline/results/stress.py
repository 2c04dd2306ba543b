"""What today's book would lose in a past period, or under stated shocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...data.market.basis import Basis
from ...models.holdings import Holdings
from ...models.measures.risk import MEAN
from ...tasks.estimate import Answer, Estimate
from ...tasks.question import Question
from ..engine.solution import Solution
from .allocation import Allocation
from .allocation_json import brief_json, groups_json
from .plots import plot_contributions
from .tabular import ByPosition


@dataclass(frozen=True, eq=False, kw_only=True)
class Stress(ByPosition):
    """What today's book would lose in a past period, or under stated shocks.

    Attributes
    ----------
    title : str
        The dates, or the shocks.
    losses : Allocation
        Each position's loss is its contribution: under shocks, its mean loss.
    stressed : dict of Allocation
        Each VaR and ES under the model of the period, if that is long enough to fit.
    details : dict
        The rest of what `to_dict` gives, such as the worst date on the way.

    Examples
    --------
    >>> from riskalloc.pipeline import run
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> job = {"model": model, "allocate": {"var99": {"measure": "var", "level": 0.99}}}
    >>> result = run(job | {"stress": {"fall": {"shocks": {"A": -0.5, "B": -0.25}}}})
    >>> print(result.stress["fall"].total)
    0.75
    """

    title: str
    details: Mapping[str, Any]
    losses: Allocation = field(repr=False)
    stressed: Mapping[str, Allocation] = field(default_factory=dict, repr=False)

    @property
    def total(self) -> float:
        """The portfolio's loss."""
        return self.losses.estimate.total

    def to_frame(self) -> pd.DataFrame:
        """A row for each position."""
        return self.losses.to_frame().rename(columns={"contribution": "loss"})

    def plot(self, top: int = 20, by: str | None = None, ax: Any = None) -> Any:
        """Draw the largest losses and gains.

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
        rows = self.losses.to_frame() if by is None else self.losses.by(by)
        return plot_contributions(rows, self.title, "simulation", top, ax, "loss")

    def to_dict(self) -> dict[str, Any]:
        """The stress test as `--json` prints it."""
        parts = {name: brief_json(own) | groups_json(own) for name, own in self.stressed.items()}
        return {
            **self.details,
            "positions": list(self.losses.positions),
            **brief_json(self.losses),
            **groups_json(self.losses),
            **({"stressed": parts} if parts else {}),
        }


def losses_of(title: str, holdings: Holdings, estimate: Estimate, basis: Basis) -> Allocation:
    """An estimate by position, with an allocation's tables and groups."""
    solution = Solution(
        Question(MEAN, name=title), holdings, Answer(estimate), "stress", "simulation"
    )
    return Allocation(solution=solution, title=title, warnings=(), basis=basis)
