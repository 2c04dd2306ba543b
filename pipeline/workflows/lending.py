"""What a finished run lends to a new question: its pools of draws, and the spread of its refits.

A question near one of the run's own has nearly the same estimation error, in proportion. Twenty
refits measure that error only to about a sixth, so solving them all again would add nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from xarray import Dataset

from ...data.archive.holdings import stored_holdings
from ...data.archive.pools import has_pool
from ...data.archive.schema import ALLOCATION
from ...data.archive.snapshot import Snapshot
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.question import Question
from ...tasks.refits import Refits
from ..engine.lent import Lent
from ..engine.source import Source
from ..job.allocation_table import AllocationTable
from .opened import Opened
from .refits import stored_refits

_VAR_OVER_ES = 0.4  # a VaR with this share of an ES's tail probability is about as far out
_NEAR_TAILS = {"history": 2.6, "losses": 1.3}  # the most that two such probabilities may differ by
_NEAR_CONTRIBUTIONS = 0.15  # of their size, once they are scaled as the positions and the total are


@dataclass(frozen=True)
class Anchor:
    """A stored allocation's contributions and refits, and the new sizes over its own."""

    contribution: Floats
    refits: Refits
    ratios: Floats
    warned: bool  # whether anything was said of its refits or its limits

    def carried_to(self, new: Estimate) -> Refits | None:
        """The refits as they would be for the new estimate, if that has turned out to be near."""
        scaled = self.contribution * self.ratios
        factors = self.ratios * new.total / (scaled.sum() or np.nan)
        gap = np.linalg.norm(new.values - self.contribution * factors)
        if not gap < _NEAR_CONTRIBUTIONS * np.linalg.norm(new.values):
            return None
        return self.refits.mapped(
            lambda own: replace(
                own,
                values=new.values + (own.values - self.contribution) * factors,
                deviations=own.deviations * factors,
            )
        )


@dataclass(frozen=True)
class Lender:
    """A run's archive, its stored allocations with the latest first, and their book."""

    archive: Archive
    allocations: Sequence[Dataset]
    book: Holdings | None
    usual_refits: int

    @staticmethod
    def of(run: Opened) -> "Lender":
        """A run that left no files lends nothing but its book."""
        archive = run.archive
        if isinstance(archive, Snapshot) and archive.behind is not None:
            archive = archive.behind
        stored = list(map(archive.read, archive.children(ALLOCATION.path)))
        latest = run.archive.attributes["job"]["allocate"]
        stored.sort(key=lambda own: own.attrs["name"] not in latest)
        if given := list(run.result.allocations.values()):
            refits = max(own.question.refits * bool(own.additions.refits) for own in given)
            return Lender(archive, stored, given[0].book, refits)
        book = stored_holdings(stored[0]) if stored else None
        refitted = (x.attrs["settings"]["refits"] for x in stored if "refit_stage" in x.attrs)
        return Lender(archive, stored, book and (book.book or book), max(refitted, default=0))

    def lent_to(self, source: Source) -> Source:
        """The source, with the pools, tables, plans and Chebyshev coefficients of the run."""
        if not self.archive.lasting:
            return source

        def stages(name: str) -> list[Stage]:
            keys = dict.fromkeys(x.attrs[name] for x in self.allocations if x.attrs.get(name))
            return [Stage(self.archive, key) for key in keys]

        pools = list(filter(has_pool, stages("pool")))
        return replace(source, lent=Lent(self.archive, pools, stages("stage")))

    def with_method(self, question: Question) -> Question:
        """The question, with `chebyshev` for `auto` to start from if the run has coefficients."""
        if question.shortfall and any(x.attrs["method"] == "chebyshev" for x in self.allocations):
            return replace(question, first_choice="chebyshev")
        return question

    def anchor(self, question: Question, holdings: Holdings) -> Anchor | None:
        """The nearest stored allocation of a like question, with the same positions and refits."""
        kind = "losses" if "losses" in self.archive.attributes["job"].get("data", ()) else "history"
        refitted = [own for own in self.allocations if "refit_stage" in own.attrs]
        asked = [AllocationTable.model_validate(own.attrs["settings"]).question for own in refitted]
        distances = [_distance(old, question) for old in asked]
        for place in np.argsort(distances, kind="stable").tolist():
            stored, old = refitted[place], asked[place]
            if distances[place] > math.log(_NEAR_TAILS[kind]):
                break
            book = stored_holdings(stored)
            if _terms(book) == _terms(holdings) and (book.sizes != 0)[holdings.sizes != 0].all():
                return Anchor(
                    stored["contribution"].values,
                    stored_refits(self.archive, stored.attrs["refit_stage"], old, book),
                    holdings.sizes / np.where(book.sizes, book.sizes, 1),
                    bool(stored.attrs["group_standalone"]["warnings"]),
                )
        return None


def _terms(book: Holdings) -> list[object]:
    return [position.sized(1.0) for position in book.positions]


def _distance(old: Question, new: Question) -> float:
    """The gap between two questions' log tail probabilities, or infinity if more differs."""

    def tail(question: Question) -> float:
        return question.tails.item(0) / (_VAR_OVER_ES if question.kind == "var" else 1)

    def rest(question: Question) -> tuple[object, ...]:
        return question.horizon, question.net_of_mean, question.refits

    plain = all(x.measure.name in ("var", "es") and x.is_euler and not x.by for x in (old, new))
    if not plain or rest(old) != rest(new):
        return math.inf
    return abs(math.log(tail(new) / tail(old))) + 1e-6 * (old.kind != new.kind)
