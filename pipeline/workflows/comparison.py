"""One question, put to two books on the same random numbers, so that their errors mostly cancel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...cluster.base import Executor
from ...data.archive.store import Archive
from ...data.holdings.risk_limits import Limit
from ...data.market.basis import Basis
from ...models.holdings import Holdings
from ...models.positions import Linear
from ...tasks.estimate import Estimate
from ...tasks.methods.empirical.resampling import difference_deviations
from ...tasks.precision import Precision
from ...tasks.question import Question
from ...tasks.streams import stream
from ..engine.apart import with_automatic_method
from ..engine.problem import Problem
from ..engine.progress import Progress
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import Workspace, in_memory
from ..fitting.refit_warnings import BlindSpots, noise_warnings
from ..job.allocation_table import HISTORICAL
from ..results.allocation import Allocation
from ..results.change import Change
from ..results.limits import breach_warnings
from .pairing import UNPAIRED, with_riders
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

    def pair(self, old: Holdings, new: Holdings) -> "Pair":
        """The two list the same positions."""
        ridden = [with_riders(*x, self.source, self.question) for x in ((old, new), (new, old))]
        books, places = zip(*ridden, strict=True)
        return Pair(self, (old, new), places, self._paired(books))

    def _paired(self, books: Sequence[Holdings]) -> list[Allocation]:
        """Each to its tolerance, and then the shorter run as far as the longer."""
        precision = self.question.precision
        first = self._run(books[0], precision, "")
        method = first.method * (first.error_kind == "simulation")  # only one method's draws pair
        runs = [first, *(self._run(holdings, precision, method) for holdings in books[1:])]
        if runs[-1].method != method and runs[-1].error_kind == "simulation" and method:
            method = runs[-1].method
            runs[0] = self._run(books[0], precision, method)
        most = max(run.draws for run in runs)
        if self.question.shortfall or not all(run.draws for run in runs):
            return runs
        return [
            run
            if run.draws == most
            else self._run(holdings, replace(precision, draws=most), method)
            for run, holdings in zip(runs, books, strict=True)
        ]

    def _run(self, holdings: Holdings, precision: Precision, first_choice: str) -> Allocation:
        question = replace(self.question, precision=precision, group_standalone=False)
        question = replace(question, first_choice=first_choice)
        if question.is_euler or question.method == HISTORICAL:
            question = with_automatic_method(question, self.source)
        with in_memory(self.executor, self.progress) as workspace:
            return Allocation.of(
                solve(self.source, holdings, [question], self.seed, workspace)[question.name]
            )


@dataclass(frozen=True)
class Pair:
    """The runs before and after. `places` has that of each listed position in them, or -1."""

    comparison: Comparison
    listed: Sequence[Holdings]
    places: Sequence[list[int]]
    runs: Sequence[Allocation]
    spots: BlindSpots | None = None  # of the new book, if the runs have refits

    @property
    def name(self) -> str:
        """The allocation's."""
        return self.comparison.question.name

    def change(self) -> Change:
        """The two over the listed positions, and their difference."""
        old, new = self.listed
        before, after = map(self._listing, self.runs, self.listed, self.places)
        after = (
            with_refits(after, after.additions.refits, self.spots)
            if after.additions.refits
            else after
        )
        after = replace(after, warnings=(*after.warnings, *breach_warnings(after.limits)))
        estimate, warnings = self._difference(before, after)
        own = [f"{w}: {t}" for w, a in (("Before", before), ("After", after)) for t in a.warnings]
        trades = map(Linear, new.names, new.assets, (new.exposures - old.exposures).tolist())
        difference = replace(
            after.beside(
                f"change in {after.title}",
                estimate,
                holdings=replace(new, positions=tuple(trades), benchmark={}, expected_profits={}),
            ),
            warnings=(*own, *warnings),
        )
        if before.additions.refits and after.additions.refits:
            refits = after.additions.refits.less(before.additions.refits)
            notes = (*difference.warnings, *noise_warnings(refits, estimate))
            difference = replace(difference, warnings=notes).adding(refits=refits)
        marginal = _marginal(*self.runs) if self.comparison.question.is_euler else None
        return Change(before=before, after=after, difference=difference, marginal=marginal)

    def _listing(self, run: Allocation, holdings: Holdings, places: list[int]) -> Allocation:
        """The run's answer over those positions, with nothing for those that only rode along."""
        listed, refits = (
            Allocation.of(run.solution.for_holdings(holdings, places)),
            run.additions.refits,
        )
        return replace(listed, basis=self.comparison.basis).adding(
            limits=tuple(limit.for_value(holdings.value) for limit in self.comparison.limits),
            refits=refits and refits.mapped(lambda estimate: estimate.picked(places)),
        )

    def _difference(self, before: Allocation, after: Allocation) -> tuple[Estimate, list[str]]:
        old, new = before.estimate, after.estimate
        if before.question.shortfall:
            return new.less_unpaired(old), [UNPAIRED] * bool(before.draws)
        if (rows := self.comparison.source.scenarios) and before.question.horizon.periods == 1:
            known = np.isfinite(old.deviations).all() and np.isfinite(new.deviations).all()
            values = rows.whole().take(
                [
                    0 if p.riskless else rows.assets.index(p.asset)
                    for p in before.holdings.positions
                ],
                axis=1,
            )
            losses = [side.holdings.losses(values) for side in (before, after)]
            question = Problem(before.question, before.holdings, None).question
            rng = stream(self.comparison.seed, question.name, "whatif")
            weights = np.ones(len(values)) if rows.chances is None else rows.chances
            deviations = difference_deviations(question, losses, weights, rng, rows.samples)
            deviations *= 1 if known else np.nan
            return replace(new.less_unpaired(old), deviations=deviations), []
        paired = len(old.deviations) == len(new.deviations) and before.method == after.method
        if paired or not (before.draws and after.draws):
            return new.less(old), []
        return new.less_unpaired(old), [UNPAIRED]


def with_estimation_errors(
    pairs: Sequence[Pair], archive: Archive, workspace: Workspace
) -> dict[str, Pair]:
    """The archive's refits are made again, each for both books of every pair."""
    cases = [Case(x.comparison.question, tuple(run.holdings for run in x.runs)) for x in pairs]
    found = run_refits(archive, cases, archive.attributes["identity"], workspace)
    spots, done = blind_spots(archive, pairs[0].listed[1]), {}
    for pair, refits in zip(pairs, found, strict=True):
        runs = [run.adding(refits=own) for run, own in zip(pair.runs, refits, strict=True)]
        done[pair.name] = replace(pair, runs=runs, spots=spots)
    return done


def _marginal(before: Allocation, after: Allocation) -> pd.DataFrame:
    """By Euler's theorem, a contribution is the exposure times the risk's derivative in it."""
    columns = {}
    for name, run in (("before", before), ("after", after)):
        linear = np.array([position.linear for position in run.holdings.positions])
        exposure = pd.Series(run.exposure * linear, pd.Index(run.assets, name="asset")).replace(
            0, np.nan
        )
        own: Any = {name: run.contribution / exposure, f"{name}_se": run.se / exposure.abs()}
        if run.estimation_se is not None:
            own[f"{name}_estimation_se"] = run.estimation_se / exposure.abs()
        columns |= {key: x.groupby(level=0, sort=False).first() for key, x in own.items()}
    return pd.DataFrame(columns)
