"""What today's book would lose in a past period, or under stated shocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...data.basis import Basis
from ...models.holdings import Holdings
from ...models.measures import MEAN
from ...tasks.estimate import Answer, Estimate
from ...tasks.question import Question
from .allocation import Allocation


@dataclass(frozen=True, eq=False, kw_only=True)
class Stress:
    """`losses` has each position's loss as its contribution: under shocks, its mean loss.

    `stressed` has each VaR and ES under the model of the period, if that is long enough to fit.
    """

    title: str
    details: Mapping[str, Any]
    losses: Allocation = field(repr=False)
    stressed: Mapping[str, Allocation] = field(default_factory=dict, repr=False)

    @property
    def total(self) -> float:
        """The portfolio's loss."""
        return self.losses._estimate.total

    def to_frame(self) -> pd.DataFrame:
        """A row for each position."""
        return self.losses.to_frame().rename(columns={"contribution": "loss"})

    def to_dict(self) -> dict[str, Any]:
        """As `--json` prints it."""
        parts = {name: own._brief() | own._groups() for name, own in self.stressed.items()}
        return {
            **self.details,
            "positions": list(self.losses.positions),
            **self.losses._brief(),
            **self.losses._groups(),
            **({"stressed": parts} if parts else {}),
        }


def losses_of(title: str, holdings: Holdings, estimate: Estimate, basis: Basis) -> Allocation:
    """An estimate by position, with an allocation's tables and groups."""
    return Allocation(
        name=title,
        title=title,
        method="stress",
        error_kind="simulation",
        draws=0,
        warnings=(),
        diagnostics={},
        standalone=None,
        basis=basis,
        _question=Question(MEAN),
        _holdings=holdings,
        _answer=Answer(estimate),
    )
