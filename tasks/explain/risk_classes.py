"""A risk split over the classes of its factors: prices, currencies, rates, spreads and volatility.

A position is revalued as one class after another is let move, in the order of its `risk_stages`.
Each class gets what it adds to the loss in the crisis event, and the first also has the time decay.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...models.positions import Position
from ...models.positions.risk_classes import PRICES, RISK_CLASSES
from ..estimate import Estimate


class ClassShares(NamedTuple):
    """The classes that a book has, with their parts of its risk."""

    labels: list[str]
    contribution: Floats
    se: Floats

    def anchored(self, main: Estimate, own: Estimate, *, simulated: bool) -> "ClassShares":
        """The shares of another run's estimate, moved in proportion to add up to the main total."""
        sizes = np.abs(self.contribution)
        shares = sizes / (sizes.sum() or 1)
        errors = np.hypot(self.se, shares * main.total_error * simulated)
        return ClassShares(
            self.labels, self.contribution + shares * (main.total - own.total), errors
        )


def earlier_stages(holdings: Holdings) -> list[Position]:
    """Positions of size zero, for all but the last stage of each that is held."""
    return [
        replace(stage.sized(0.0), position=f"{position.position} (stage {number})")
        for position in holdings.positions
        for number, (_, stage) in enumerate(position.risk_stages[:-1] if position.size else ())
    ]


def class_shares(holdings: Holdings, marginal: Estimate) -> ClassShares:
    """Split the risk, given the marginal risks of the positions and then of `earlier_stages`."""
    weights = {name: np.zeros(len(marginal.values)) for name in RISK_CLASSES}
    following, found = len(holdings.positions), set()
    for row, position in enumerate(holdings.positions):
        if not position.size or position.riskless:
            continue
        classes = [name for name, _ in position.risk_stages]
        classes[0] = classes[0] or holdings.factor_classes.get(position.asset, PRICES)
        rows = [*range(following, following := following + len(classes) - 1), row]
        found.update(classes)
        for number, name in enumerate(classes):
            weights[name][rows[number]] += position.size
            if number:
                weights[name][rows[number - 1]] -= position.size
    labels = [name for name in RISK_CLASSES if name in found]
    members = np.array([weights[name] for name in labels]).reshape(
        len(labels), len(marginal.values)
    )
    used = np.flatnonzero(members.any(axis=0))
    summed = marginal.picked(used).summed(members.T[used])
    summed = replace(summed, floor=np.abs(members[:, used]) @ marginal.floor[used])
    return ClassShares(labels, summed.values, summed.errors())
