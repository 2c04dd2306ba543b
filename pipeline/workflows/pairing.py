"""Two books made alike, so that they can be run on the same random numbers.

An asset that a book does not hold gets a position of size zero, which the solver tracks. That keeps
each asset's draws in their place, and shows its mean loss in the event, which is its marginal risk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...models.errors import InputError
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Linear
from ...models.positions.risk_classes import VOLATILITY
from ...tasks.estimate import Estimate
from ...tasks.question import Question
from ..engine.solution import Solution

UNPAIRED = "The runs' draws cannot be paired, so the differences' standard errors are upper bounds."


def aligned(
    old: Holdings, new: Holdings, assets: Sequence[str], by: str = ""
) -> tuple[Holdings, Holdings]:
    """Both books over the positions of either, with labels from the new or else from the old.

    A position that has moved to another of the groups in column `by` counts as two.
    """
    if by:
        old = _moves_named_apart(old, new, by)
    listed = {p.position: p.asset for p in old.positions}
    for position in new.positions:
        if listed.setdefault(position.position, position.asset) != position.asset:
            raise InputError(
                f"the position {position.position!r} was in {listed[position.position]!r}, and is "
                f"now in {position.asset!r}. Give it a new name."
            )
    if old.plain and new.plain:
        listed = {asset: asset for asset in assets if asset in listed}
    known = {name: dict(zip(old.names, own, strict=True)) for name, own in old.labels.items()}
    spelt = {name.casefold(): name for name in known}
    for name, own in new.labels.items():
        known.setdefault(spelt.get(name.casefold(), name), {}).update(
            zip(new.names, own, strict=True)
        )
    labels = {name: tuple(own.get(x, NO_LABEL) for x in listed) for name, own in known.items()}
    groups = tuple(spelt.get(name.casefold(), name) for name in new.group_by) or old.group_by

    either = {p.position: p for p in (*old.positions, *new.positions)}

    def over_all(holdings: Holdings) -> Holdings:
        own = dict(zip(holdings.names, holdings.positions, strict=True))
        positions = tuple(own.get(x) or either[x].sized(0.0) for x in listed)
        return replace(holdings, positions=positions, labels=labels, group_by=groups)

    return over_all(old), over_all(new)


def with_unheld(holdings: Holdings, assets: Sequence[str]) -> Holdings:
    """The holdings, and a position of size zero in each asset that none holds outright.

    An implied volatility cannot be held, and gets none.
    """
    if holdings.loans:  # a sector cannot be held
        return holdings
    listed = {position.asset for position in holdings.risky.positions if position.outright}
    listed |= {x for x, own in holdings.risk_classes.items() if own == VOLATILITY}
    added = [holdings.outright_in(x, f"{x} (marginal)") for x in assets if x not in listed]
    return Holdings((*holdings.positions, *added))


def trades_between(old: Holdings, new: Holdings) -> Holdings:
    """The change in each exposure, for two books that list the same positions."""
    trades = map(Linear, new.names, new.assets, (new.exposures - old.exposures).tolist())
    return replace(new, positions=tuple(trades), benchmark={}, expected_profits={}, notional={})


@dataclass(frozen=True)
class PairedBook:
    """One of the aligned books, as it is solved and as its result lists it."""

    book: Holdings
    asked: Question
    assets: Sequence[str]  # all that either book might hold

    @property
    def tracks(self) -> bool:
        """Whether its solve gives marginal risks. It is then by position, and grouped later."""
        return self.asked.is_euler

    @property
    def question(self) -> Question:
        """What is solved."""
        return replace(self.asked, by="") if self.tracks else self.asked

    @cached_property
    def solved(self) -> Holdings:
        """The holdings that are solved."""
        return with_unheld(self.book, self.assets) if self.tracks else self.book

    @cached_property
    def listed(self) -> Holdings:
        """The positions, or their groups."""
        return self.book.grouped(self.asked.by) if self.asked.by else self.book

    def listing(self, estimate: Estimate) -> Estimate:
        """Turn an estimate for what is solved into one for what is listed."""
        if not self.tracks:
            return estimate
        if not self.asked.by:
            return estimate.picked(np.arange(len(self.book.positions)))
        return estimate.picked(self.book.risky_rows).summed(self.book.risky.members(self.asked.by))

    def solution(self, found: Solution) -> Solution:
        """Turn a solution for what is solved into one for what is listed."""
        answer = found.answer.mapped(self.listing)
        if self.tracks and self.asked.by:
            own = found.estimate.picked(self.book.risky_rows)
            answer = replace(answer, standalone=None, ungrouped=own)
        elif answer.standalone is not None:
            answer = replace(answer, standalone=answer.standalone[: len(self.listed.positions)])
        question = replace(found.question, by=self.asked.by)
        return replace(found, question=question, holdings=self.listed, answer=answer)


def _moves_named_apart(old: Holdings, new: Holdings, by: str) -> Holdings:
    now = dict(zip(new.names, new.labels_in(by), strict=True))
    positions = tuple(
        p if now.get(p.position, then) == then else replace(p, position=f"{p.position} ({then})")
        for p, then in zip(old.positions, old.labels_in(by), strict=True)
    )
    return replace(old, positions=positions)
