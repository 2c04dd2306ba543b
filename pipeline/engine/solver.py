"""Prepare a model and positions once, and solve them for many sizes, periods or seeds."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...models.netting import TRACKING_SCALE
from ...models.outlook import Outlook
from ...tasks.methods.base import SamplingMethod
from ...tasks.methods.mcmc.base import ChainMethod
from ...tasks.precision import Precision
from ...tasks.question import Question
from ..job.allocation_table import HISTORICAL
from .choice import safer_methods
from .contest import takeover_note
from .local import LocalRun
from .problem import Problem
from .solution import Solution, WarmStart
from .solve import choose_methods, solve
from .source import Source
from .worker import building_apart
from .workspace import Workspace, in_memory


def prepare(
    source: Source, holdings: Holdings, question: Question, seed: int, *, marginals: bool = False
) -> "Solver":
    """A solver for those positions. With `marginals`, it tracks those of size zero too."""
    return Solver(source, holdings, question, seed, marginals)


def solve_in_process(
    source: Source, holdings: Holdings, question: Question, seed: int, draws: int | None = None
) -> Solution:
    """Solve a `side_question` once, for a workflow that has many models or books to get through."""
    return prepare(source, holdings, side_question(question, source, draws), seed).solve()


def side_question(question: Question, source: Source, draws: int | None = None) -> Question:
    """The question for contributions alone, by `auto`.

    With `draws` it is one batch, so that models or books of as many assets share their numbers.
    """
    question = with_automatic_method(question, source)
    question = replace(question, place="", standalone=False, group_standalone=False)
    if draws and source.model:
        return replace(question, precision=Precision(draws=draws), brief=True)
    return question


def in_series(question: Question, source: Source, holdings: Holdings) -> Question:
    """The question as one of a series, if its method can then carry a plan from solve to solve."""
    asked = replace(question, in_series=True)
    problem, method = choose_methods(source, holdings, [question])[0]
    part = problem.part
    carries = isinstance(method, SamplingMethod) and part and method.starts_warm(asked, part)
    return asked if carries else question


def with_automatic_method(question: Question, source: Source) -> Question:
    """The question by method `auto`, unless its method says how to smooth the VaR of scenarios."""
    if source.model is None and question.kind == "var" and question.method not in HISTORICAL:
        return question
    return replace(question, method="auto", options={})


class Solver:
    """One question about some positions. Its solves share the source's tables."""

    def __init__(
        self, source: Source, holdings: Holdings, question: Question, seed: int, marginals: bool
    ) -> None:
        self.source, self.question, self.seed = source, question, seed
        self._latest = _Book(source, holdings, question, marginals)

    def solve(
        self,
        sizes: Floats | None = None,
        warm_start: WarmStart | None = None,
        *,
        outlook: Outlook | None = None,
        seed: int | None = None,
        workspace: Workspace | None = None,
    ) -> Solution:
        """Solve for these sizes of the positions, or else for the last that it was given.

        A question `in_series` takes an earlier solution's `warm_start`, and an `outlook` of the
        model. The work is done here, unless there is a `workspace` to do and to keep it.
        """
        book, seed = self._latest, self.seed if seed is None else seed
        if sizes is not None and not np.array_equal(sizes, book.holdings.sizes):
            self._latest = book = replace(book, holdings=book.holdings.resized(sizes))
        if workspace is not None:
            solution = self._on_workers(book, seed, workspace)
        elif book.runs_locally:
            solution = self._locally(book, seed, warm_start, outlook).with_cash(book.simulated)
        else:
            with building_apart(), in_memory() as workspace:
                solution = self._on_workers(book, seed, workspace)
        return book.with_marginals(solution) if book.marginals else solution

    def _on_workers(self, book: "_Book", seed: int, workspace: Workspace) -> Solution:
        found = solve(self.source, book.simulated, [self.question], seed, workspace)
        return found[self.question.name]

    def _locally(
        self, book: "_Book", seed: int, warm_start: WarmStart | None, outlook: Outlook | None
    ) -> Solution:
        """A warm start that fails is followed by a cold one, and a method by a safer one."""
        problem, method = book.chosen
        sampler = book.sampler.under(outlook) if outlook else book.sampler
        if warm_start:
            with suppress(InputError):
                return LocalRun(problem, method, sampler, seed, warm_start).result()
        others, notes = None, ()
        while True:
            try:
                return replace(LocalRun(problem, method, sampler, seed, None).result(), notes=notes)
            except InputError as failure:
                others = safer_methods(problem, method) if others is None else others[1:]
                if not others:
                    raise
                method, notes = others[0], (*notes, takeover_note(method, others[0], failure))


@dataclass(frozen=True)
class _Book:
    """The positions at some sizes, and all that follows from those."""

    source: Source
    holdings: Holdings
    question: Question
    marginals: bool

    @cached_property
    def simulated(self) -> Holdings:
        """The holdings as the draws carry them, with any tracked positions at their scale."""
        holdings, model = self.holdings, self.source.model
        risky = holdings.risky
        if not self.marginals or (model and Problem(self.question, risky, model).part is None):
            return holdings
        # A tail with no variance could rule out the method, or the measure itself.
        margins = model.margins.items() if model else ()
        heavy = {asset for asset, x in margins if min(x.tail_indices) <= 2} - holdings.held_assets
        tracked = [
            not (p.size or p.riskless or heavy.intersection(p.factors)) for p in holdings.positions
        ]
        largest = np.abs(risky.exposures if risky.exposures.any() else risky.sizes).max(initial=0)
        return holdings.resized(np.where(tracked, TRACKING_SCALE * largest, holdings.sizes))

    @cached_property
    def chosen(self) -> tuple[Problem, Any]:
        """The problem, and the method that it starts with."""
        return choose_methods(self.source, self.simulated, [self.question])[0]

    @cached_property
    def runs_locally(self) -> bool:
        """Whether the book's batches need no archive, and no contest between methods."""
        if not (self.question.brief or self.question.in_series):
            return False
        problem, method = self.chosen
        sampling = isinstance(method, SamplingMethod) and problem.part is not None
        return sampling and not isinstance(method, ChainMethod)

    @cached_property
    def sampler(self) -> Any:
        """The sampler of the problem's random part."""
        part = self.chosen[0].part
        assert part is not None
        return self.source.sampler(part)

    def with_marginals(self, solution: Solution) -> Solution:
        """The solution for the true sizes, with each position's contribution per unit of size."""
        held = np.where(self.holdings.sizes, range(len(self.holdings.sizes)), -1).tolist()
        marginal = solution.estimate.per_unit(self.simulated.sizes)
        solution = replace(solution, answer=replace(solution.answer, by_line=None))
        return replace(solution.for_holdings(self.holdings, held), marginal=marginal)
