"""What covers pay in simulated years, in their order, and each line's part of that.

A cover's recovery in a year, or in an event, is split among its lines in proportion to what is
left of their losses there. Premiums for reinstatements are pro rata to the amount that is
reinstated (Sundt 1991), and are split as the year's recovery is.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Integers
from .errors import InputError


@dataclass(frozen=True)
class Terms:
    """A whole layer. `inuring` has the covers that apply before it, each with its ceded share."""

    lines: tuple[str, ...]
    per_event: bool
    attachment: float
    limit: float
    deductible: float  # this and the next apply to the year's sum of what the events pay
    most: float
    reinstatements: float
    prices: tuple[float, ...]  # of whole reinstatements, in order. The last repeats
    inuring: "tuple[tuple[float, Terms], ...]"

    @property
    def proportional(self) -> bool:
        """Whether it pays all of its subject, as a quota share does."""
        return not (self.attachment or self.deductible) and math.isinf(min(self.limit, self.most))

    @property
    def by_event(self) -> bool:
        """Whether what it pays for an event is known when that happens."""
        return (self.per_event or self.proportional) and all(x.by_event for _, x in self.inuring)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.lines, self.attachment, self.limit, self.inuring))


class Events(NamedTuple):
    """Events in the order in which they happen: each one's year, and its losses by line."""

    years: Integers
    losses: Mapping[str, Floats]


@dataclass(frozen=True)
class Cession:
    """What a layer pays in each year or event, in all and by line, and any premium for that."""

    recovery: Floats
    by_line: Mapping[str, Floats]
    premium: Floats | float = 0.0

    @cached_property
    def shares(self) -> dict[str, Floats]:
        """Each line's share of the recovery, or 0 where there is none."""
        inverse = 1 / np.where(self.recovery, self.recovery, np.inf)
        return {line: own * inverse for line, own in self.by_line.items()}


class Cessions:
    """Some years' losses by line, with their `events` if they are known. It prices a cover once."""

    def __init__(self, years: Mapping[str, Floats], events: Events | None = None) -> None:
        self._years, self._events = years, events
        self._yearly: dict[Terms, Cession] = {}
        self._by_event: dict[Terms, Cession] = {}

    def of(self, terms: Terms) -> Cession:
        """What the layer pays in each year."""
        if terms not in self._yearly:
            self._yearly[terms] = self._summed(terms) if terms.per_event else self._on_years(terms)
        return self._yearly[terms]

    def in_events(self, terms: Terms) -> Cession:
        """What a layer on each event, or a quota share, pays in each event."""
        if terms in self._by_event:
            return self._by_event[terms]
        if self._events is None:
            raise InputError(
                "a cover on each event needs a model's single events, and these are yearly sums."
            )
        years, none = self._events.years, np.zeros(len(self._events.years))
        losses = {line: self._events.losses.get(line, none) for line in terms.lines}
        subject = _left(losses, [(share, self.in_events(x)) for share, x in terms.inuring])
        paid = np.clip((whole := sum(subject.values(), none)) - terms.attachment, 0, terms.limit)
        if terms.deductible or math.isfinite(terms.most):
            before = _earlier_in_year(paid, years) - terms.deductible
            paid = np.clip(before + paid, 0, terms.most) - np.clip(before, 0, terms.most)
        return self._by_event.setdefault(terms, _split(paid, subject, whole))

    def _on_years(self, terms: Terms) -> Cession:
        losses = {line: self._years[line] for line in terms.lines}
        subject = _left(losses, [(share, self.of(x)) for share, x in terms.inuring])
        whole = np.sum(list(subject.values()), axis=0)
        return _split(np.clip(whole - terms.attachment, 0, terms.limit), subject, whole)

    def _summed(self, terms: Terms) -> Cession:
        paid, count = self.in_events(terms), len(self._years[terms.lines[0]])
        assert self._events is not None
        years = self._events.years
        rows, premium = np.flatnonzero(paid.recovery), 0.0
        years = years[rows]
        by_line = {x: np.bincount(years, own[rows], count) * 1.0 for x, own in paid.by_line.items()}
        recovery = np.bincount(years, paid.recovery[rows], count) * 1.0
        for number, price in enumerate(terms.prices):
            most = 1 if number + 1 < len(terms.prices) else terms.reinstatements - number
            premium += price * np.clip(recovery / terms.limit - number, 0, most)
        return Cession(recovery, by_line, premium)


def _left(losses: Mapping[str, Floats], earlier: list[tuple[float, Cession]]) -> dict[str, Floats]:
    """What those shares of earlier covers leave of each line's loss."""
    left = dict(losses)
    for share, cession in earlier:
        for line in cession.by_line.keys() & left.keys():
            left[line] = left[line] - share * cession.by_line[line]
    return left


def _split(paid: Floats, subject: Mapping[str, Floats], whole: Floats) -> Cession:
    ratios = paid / np.where(paid, whole, 1)
    return Cession(paid, {line: own * ratios for line, own in subject.items()})


def _earlier_in_year(amounts: Floats, years: Integers) -> Floats:
    """For each event, the sum of the amounts of its year's earlier ones."""
    rows = np.flatnonzero(amounts)
    places = np.arange(len(rows)) - np.searchsorted(years[rows], years[rows])
    order, found = np.argsort(places, kind="stable"), np.zeros(len(amounts))
    # One running sum over all years would lose the exact ties on which a limit's atom rests.
    for own in np.split(order, np.cumsum(np.bincount(places))[:-1])[1:]:
        found[rows[own]] = found[rows[own - 1]] + amounts[rows[own - 1]]
    return found
