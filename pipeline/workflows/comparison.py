"""One question, put to two books on the same random numbers, so that their errors mostly cancel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...cluster.base import Executor
from ...data.archive.store import Archive
from ...data.holdings.risk_limits import Limit
from ...data.market.basis import Basis
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.explain.factors import marginal_rows
from ...tasks.methods.empirical.resampling import difference_deviations
from ...tasks.precision import Precision
from ...tasks.question import Question
from ...tasks.refits import Refits
from ...tasks.streams import stream
from ..engine.problem import Problem
from ..engine.progress import Progress
from ..engine.solution import Solution
from ..engine.solver import prepare, with_automatic_method
from ..engine.source import Source
from ..engine.workspace import Workspace, in_memory
from ..fitting.refit_warnings import BlindSpots, noise_warnings
from ..job.allocation_table import HISTORICAL
from ..results.allocation import Allocation
from ..results.change import Change
from ..results.figures import Reference
from ..results.limits import breach_warnings
from .anchoring import anchored_runs
from .controls import Controls
from .pairing import UNPAIRED, PairedBook, trades_between
from .refits import Case, blind_spots, run_refits, with_refits


@dataclass(frozen=True)
class Comparison:
    """One allocation's question, put to any holdings."""

    question: Question
    basis: Basis
    source: Source
    seed: int
    executor: Executor
    progress: Progress
    limits: tuple[Limit, ...] = ()
    reference: Reference | None = None
    fitted: Archive | None = None  # from which the risks that limits need are refitted

    def pair(self, old: Holdings, new: Holdings, stored: Allocation) -> "Pair":
        """Solve two books that list the same positions. `stored` is the old one's allocation."""
        books = [PairedBook(book, self.question, self.source.assets) for book in (old, new)]

        def in_full(book: PairedBook, seed: int) -> Solution:
            errors = refits.relative_errors() if (refits := stored.additions.refits) else (0.0, 0.0)
            precision = replace(self.question.precision, estimation_errors=errors)
            return replace(self, seed=seed)._run(book, precision, "")

        runs = anchored_runs(stored, books, self.source, self.seed, in_full)
        return Pair(self, books, runs or self._paired(books))

    def _paired(self, books: Sequence[PairedBook]) -> list[Solution]:
        """Each to its tolerance, and then the shorter run as far as the longer."""
        precision = self.question.precision
        first = self._run(books[0], precision, "")
        method = first.method * (first.error_kind == "simulation")  # only one method's draws pair
        runs = [first, *(self._run(book, precision, method) for book in books[1:])]
        if runs[-1].method != method and runs[-1].error_kind == "simulation" and method:
            method = runs[-1].method
            runs[0] = self._run(books[0], precision, method)
        draws = [run.answer.draws for run in runs]
        if self.question.shortfall or not all(draws):
            return runs
        longest = replace(precision, draws=max(draws))
        return [
            run if run.answer.draws == max(draws) else self._run(book, longest, method)
            for run, book in zip(runs, books, strict=True)
        ]

    def _run(self, book: PairedBook, precision: Precision, first_choice: str) -> Solution:
        question = replace(
            book.question, precision=precision, group_standalone=False, first_choice=first_choice
        )
        if question.is_euler or question.method in HISTORICAL:
            question = with_automatic_method(question, self.source)
        solver = prepare(self.source, book.solved, question, self.seed, marginals=book.tracks)
        with in_memory(self.executor, self.progress) as workspace:
            return solver.solve(workspace=workspace)


@dataclass(frozen=True)
class Pair:
    """The books before and after, and their solutions."""

    comparison: Comparison
    books: Sequence[PairedBook]
    runs: Sequence[Solution]
    #: If there are any: the refits of the two runs, followed by those of any marginal risks.
    refits: Sequence[Refits] = ()
    spots: BlindSpots | None = None  # of the new book

    @property
    def name(self) -> str:
        """The allocation's name."""
        return self.comparison.question.name

    def change(self) -> Change:
        """The two allocations, and their difference."""
        before, after = self._allocation(0), self._allocation(1)
        if after.additions.refits:
            after = with_refits(after, after.additions.refits, self.spots)
        after = replace(after, warnings=(*after.warnings, *breach_warnings(after.limits)))
        estimate, warnings = self._difference(before, after)
        own = [f"{w}: {t}" for w, a in (("Before", before), ("After", after)) for t in a.warnings]
        trades = trades_between(before.holdings, after.holdings)
        difference = after.beside(f"change in {after.title}", estimate, holdings=trades)
        difference = replace(difference, warnings=(*own, *warnings))
        if before.additions.refits and after.additions.refits:
            refits = after.additions.refits.less(before.additions.refits)
            notes = (*difference.warnings, *noise_warnings(refits, estimate))
            difference = replace(difference, warnings=notes).adding(refits=refits)
        marginal = (
            self._marginal() if self.books[0].tracks and not self.books[0].book.loans else None
        )
        return Change(before=before, after=after, difference=difference, marginal=marginal)

    def _allocation(self, side: int) -> Allocation:
        book, comparison = self.books[side], self.comparison
        own = replace(Allocation.of(book.solution(self.runs[side])), basis=comparison.basis).adding(
            reference=comparison.reference,
            refits=self.refits[side].mapped(book.listing) if self.refits else None,
        )
        limits = [limit.for_value(book.book.value) for limit in comparison.limits]
        with in_memory(comparison.executor, comparison.progress) as workspace:
            fitted = comparison.fitted if side else None
            return Controls(comparison.source, comparison.seed, workspace, fitted).with_limits(
                own, limits
            )

    def _marginal(self) -> pd.DataFrame:
        """By asset: the risk's derivative in the exposure to it, before and after."""
        columns = {}
        for side, (name, run) in enumerate(zip(("before", "after"), self.runs, strict=True)):
            assert run.marginal is not None
            own = {name: run.marginal.values, f"{name}_se": run.marginal.errors()}
            if self.refits and (refits := self.refits[2 + side]).usable:
                own[f"{name}_estimation_se"] = refits.spread(run.marginal, lambda x: x).errors
            rows = marginal_rows(run.holdings, run.marginal)
            columns |= {
                key: pd.Series(x[list(rows.values())], list(rows)) for key, x in own.items()
            }
        frame = pd.DataFrame(columns).rename_axis("asset")
        return frame.reindex([x for x in self.comparison.source.assets if x in frame.index])

    def _difference(self, before: Allocation, after: Allocation) -> tuple[Estimate, list[str]]:
        old, new = before.estimate, after.estimate
        if before.question.shortfall:
            return new.less_unpaired(old), [UNPAIRED] * bool(before.draws)
        if (rows := self.comparison.source.scenarios) and before.question.horizon.periods == 1:
            known = np.isfinite(old.deviations).all() and np.isfinite(new.deviations).all()
            values, by = rows.whole(), before.question.by
            books = [side.book if not by else side.book.risky for side in self.books]
            losses = [book.losses_at(rows.assets, values, noisy=True) for book in books]
            if by:
                losses = [x @ book.members(by) for x, book in zip(losses, books, strict=True)]
            question = Problem(before.question, books[0], None).question
            rng = stream(self.comparison.seed, question.name, "whatif")
            weights = np.ones(len(values)) if rows.chances is None else rows.chances
            deviations = difference_deviations(question, losses, weights, rng, rows.samples)
            deviations *= 1 if known else np.nan
            return replace(new.less_unpaired(old), deviations=deviations), []
        paired = len(old.deviations) == len(new.deviations) and before.method == after.method
        if paired and before.holdings.loans:  # their tables err alike, and by more than pairs do
            return replace(new.less(old), floor=np.abs(new.floor - old.floor)), []
        if paired or not (before.draws and after.draws):
            return new.less(old), []
        return new.less_unpaired(old), [UNPAIRED]


def with_estimation_errors(
    pairs: Sequence[Pair], archive: Archive, workspace: Workspace
) -> dict[str, Pair]:
    """The archive's refits are made again, each for both books of every pair."""
    cases = [
        Case(
            x.books[0].question, tuple(book.solved for book in x.books), marginals=x.books[0].tracks
        )
        for x in pairs
    ]
    found = run_refits(archive, cases, archive.attributes["identity"], workspace)
    spots = blind_spots(archive, archive.attributes["identity"], pairs[0].books[1].book)
    return {
        x.name: replace(x, refits=own, spots=spots) for x, own in zip(pairs, found, strict=True)
    }
