"""Deductibles, limits, quota shares, stop-losses and covers on each event."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ..arrays import Floats
from ..cessions import Cessions, Terms
from ..errors import InputError, suggestion
from ..families import checked_number
from ..layers import checked_terms
from .base import Position, optional

_BASES = {"": "", "year": "year", "event": "event", "claim": "event"}
_EVENT_KEYS = ("reinstatements", "reinstatement_rates", "aggregate_deductible", "aggregate_limit")


@dataclass(frozen=True)
class Layer(Position):
    """exposure × min((L − attachment)⁺, limit). A share that is ceded has a negative exposure.

    L is the sum of its lines' losses in a year, or `per` event in each event, less what the covers
    that it comes `after` pay. Its loss is net of any premiums for reinstatements.
    """

    kind, size_key = "layer", "exposure"

    exposure: float
    attachment: float = 0.0
    limit: float | None = None
    assets: tuple[str, ...] = optional(())  # its lines, if there are several
    per: str = optional("")
    reinstatements: float | None = optional(None)
    premium: float | None = optional(None)  # for the whole layer
    reinstatement_rates: tuple[float, ...] = optional(())  # of the premium. The last repeats
    aggregate_deductible: float = optional(0.0)
    aggregate_limit: float | None = optional(None)
    after: tuple[str, ...] = optional(())
    #: The covers that `after` leads to, the earliest first. `in_order` finds them in a book.
    inuring: tuple["Layer", ...] = optional(())
    part: str = optional("")  # the line whose part of the cover it is, if it is only that

    def __post_init__(self) -> None:
        self._check("exposure")
        attachment, limit = checked_terms(self.attachment, self.limit)
        if not isinstance(self.per, str) or self.per.casefold() not in _BASES:
            raise InputError(f'per must be "event" or "year", not {self.per!r:.40}.')
        rates = _several(self.reinstatement_rates)
        checked = {
            "attachment": attachment,
            "limit": limit,
            "per": _BASES[self.per.casefold()],
            "reinstatement_rates": tuple(_amount("reinstatement_rates", x) for x in rates),
            "assets": tuple(map(str, _several(self.assets))),
            "after": tuple(map(str, _several(self.after))),
            "inuring": tuple(_from_table(x) if isinstance(x, Mapping) else x for x in self.inuring),
        }
        for key in ("reinstatements", "premium", "aggregate_deductible", "aggregate_limit"):
            checked[key] = None if (own := getattr(self, key)) is None else _amount(key, own)
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        self._check_together()

    @property
    def lines(self) -> tuple[str, ...]:
        """The lines whose sum it applies to."""
        return self.assets or (self.asset,)

    @cached_property
    def factors(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return tuple(dict.fromkeys(x for cover in (self, *self.inuring) for x in cover.lines))

    @property
    def plain(self) -> bool:
        """Whether it is just a layer of one line's yearly loss."""
        return not (self.assets or self.after or self.per == "event")

    @property
    def needs_events(self) -> bool:
        """Whether its loss depends on single events, and not only on the lines' yearly sums."""
        return any(cover.per == "event" for cover in (self, *self.inuring))

    @property
    def bounded(self) -> bool:
        """Whether a limit keeps its loss from having a heavy tail."""
        return bool(self.limit or self.aggregate_limit)

    @cached_property
    def contract(self) -> Terms:
        """What fixes the recoveries of the whole layer."""
        built: dict[str, tuple[float, Terms]] = {}
        earlier: dict[str, set[str]] = {}
        for cover in self.inuring:
            own = earlier[cover.position] = set(cover.after)
            own.update(*(earlier.get(name, ()) for name in cover.after))
            inuring = tuple(share for name, share in built.items() if name in own)
            built[cover.position] = -cover.exposure, cover._terms(inuring)
        return self._terms(tuple(built.values()))

    def loss(self, *factor_losses: Floats) -> Floats:
        if self.plain:
            return self.exposure * np.clip(factor_losses[0] - self.attachment, 0, self.limit)
        losses = np.broadcast_arrays(*factor_losses)
        years = dict(zip(self.factors, (np.ravel(own) for own in losses), strict=True))
        return self.loss_in(Cessions(years)).reshape(losses[0].shape)

    def loss_in(self, cessions: Cessions) -> Floats:
        """The cover's loss in each year of the `cessions`."""
        found = cessions.of(self.contract)
        whole = found.recovery - found.premium
        return self.exposure * (whole * found.shares[self.part] if self.part else whole)

    def parts(self) -> "list[Layer]":
        """A position for each of its lines, with that line's part of the cover."""
        if self.part or len(self.lines) == 1:
            return [self]
        return [
            dataclasses.replace(self, position=f"{self.position} on {line}", part=line)
            for line in self.lines
        ]

    @property
    def deltas(self) -> tuple[float, ...]:
        """Its exposure within the layer."""
        return tuple(self.exposure * (factor in self.lines) for factor in self.factors)

    @property
    def delta_exposure(self) -> float:
        return self.exposure

    @property
    def continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Lines know where a layer bends only along a single factor."""
        return self.plain

    @property
    def monotone(self) -> bool:
        return self.plain

    @property
    def ceded(self) -> bool:
        return self.exposure < 0

    @property
    def kinks(self) -> Floats:
        return self.attachment + np.array([0, self.limit] if self.limit else [0])

    @property
    def terms(self) -> str:
        """The cover's limit and attachment, such as "20 xs 10" or "20 xs 10 per event"."""
        limit = f"{self.limit:.10g}" if self.limit else "unlimited"
        return f"{limit} xs {self.attachment:.10g}" + " per event" * (self.per == "event")

    def to_table(self) -> dict[str, Any]:
        inuring = {"inuring": [x.to_table() for x in self.inuring]} if self.inuring else {}
        return super().to_table() | inuring

    def _terms(self, inuring: tuple[tuple[float, Terms], ...]) -> Terms:
        limit, count = self.limit or math.inf, self.reinstatements
        most = min(
            self.aggregate_limit or math.inf, limit * (1 + (math.inf if count is None else count))
        )
        rates, premiums = self.reinstatement_rates or (1.0,), ()
        if count and self.premium:  # the last price is that of all the later reinstatements
            premiums = tuple(self.premium * rate for rate in rates)
        return Terms(
            self.lines,
            self.per == "event",
            self.attachment,
            limit,
            self.aggregate_deductible,
            most,
            count or 0.0,
            premiums,
            inuring,
        )

    def _check_together(self) -> None:
        if len(set(self.assets)) < len(self.assets):
            raise InputError("assets names a line twice. Name each once.")
        if self.aggregate_limit == 0:
            raise InputError("aggregate_limit must be above 0. Leave it out for no limit.")
        stated = [key for key in _EVENT_KEYS if getattr(self, key)]
        stated += ["reinstatements"] * (self.reinstatements == 0)
        for key in () if self.per == "event" else stated:
            raise InputError(
                f'{key} is for a cover on each event. Add per = "event", or remove it.'
            )
        if self.reinstatements is not None and not (self.limit and self.reinstatements % 1 == 0):
            raise InputError("reinstatements must be a whole number, of a layer that has a limit.")
        if len(self.reinstatement_rates) > (self.reinstatements or 0):
            raise InputError("reinstatement_rates has more rates than there are `reinstatements`.")


def in_order(positions: Sequence[Position]) -> tuple[Position, ...]:
    """The positions, in which each cover knows those that it comes `after`, if they are there."""
    held = {x.position: x for x in positions if isinstance(x, Layer)}
    known = {x.position: x for cover in held.values() for x in cover.inuring} | held
    try:
        order = list(TopologicalSorter({x: own.after for x, own in known.items()}).static_order())
    except CycleError as error:
        circle = " comes after ".join(map(repr, reversed(error.args[1])))
        raise InputError(
            f"the order of covers has a cycle: {circle}. Remove one `after`."
        ) from None
    earlier: dict[str, set[str]] = {}
    for name in order:
        own = known[name].after if name in known else ()
        earlier[name] = set(own).union(*(earlier[x] for x in own))

    def bound(cover: Layer) -> Layer:
        names = [x for x in order if x in earlier[cover.position] and x in known]
        inuring = tuple(dataclasses.replace(known[x], inuring=()) for x in names)
        return cover if inuring == cover.inuring else dataclasses.replace(cover, inuring=inuring)

    return tuple(bound(x) if isinstance(x, Layer) and x.after else x for x in positions)


def check_order(positions: Sequence[Position]) -> None:
    """Refuse a cover that comes after something that it cannot."""
    covers = [x for x in positions if isinstance(x, Layer)]
    for cover in covers:
        for name in set(cover.after) - {x.position for x in cover.inuring}:
            hint = suggestion(name, [x.position for x in covers if x is not cover])
            raise InputError(f"{cover.position!r} comes after {name!r}, which is no layer. {hint}")
        for other in cover.inuring:
            pair = f"{cover.position!r} comes after {other.position!r}"
            if other.exposure > 0:
                raise InputError(f"{pair}, which is not ceded. Give that a negative exposure.")
            if cover.per == "event" and not (other.per == "event" or other.contract.proportional):
                raise InputError(
                    f"{pair}, which pays on a year's sum, and so leaves nothing of a single event. "
                    "Put covers on each event first."
                )


def _several(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _amount(key: str, given: Any) -> float:
    if (value := checked_number(key, given)) < 0:
        raise InputError(f"{key} must not be negative, but is {value:g}.")
    return value


def _from_table(table: Mapping[str, Any]) -> Layer:
    return Layer(**{key: value for key, value in table.items() if key != "kind"})
