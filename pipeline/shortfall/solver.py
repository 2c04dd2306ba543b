"""Answer a job's shortfall allocations: choose each one's scheme, run it, and store the answer."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...cluster.executors import Executor
from ...cluster.graph import Graph
from ...data.archive.names import digest
from ...data.archive.stages import Stage, stage_description
from ...data.archive.store import Archive
from ...data.rows import Rows
from ...models.errors import InputError
from ...models.losses.families import OWN, QuadraticLoss
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.shortfall import existence, fourier
from ..job.allocation_table import EMPIRICAL, AllocationTable
from ..job.submission import Submission
from ..progress import Progress
from ..results.answers import Solved, has_answer, read_answer, write_answer
from ..sampling.stages import Sampling
from ..scenarios.reader import Reader, pieces_of
from .answer import answer_from
from .case import Case, Scheme, held
from .chebyshev import Chebyshev, nodes_for
from .draws import Held
from .fourier import Fourier
from .monte_carlo import MonteCarlo
from .scenarios import Scenarios


def choose_method(
    table: AllocationTable, source: Model | Rows, exposures: Mapping[str, float]
) -> str:
    """The one that was named, or the best. Whatever cannot be done is refused here."""
    table.check_assets(list(exposures))
    members = held(dict(exposures))
    loss = table.loss_family.for_assets([asset for asset in source.assets if asset in members])
    if isinstance(source, Rows):
        if table.method not in ("auto", "mc", EMPIRICAL):
            raise InputError(f"method {table.method!r} does not apply to scenarios. Use 'mc'.")
        return "mc"
    portfolio = Portfolio.of(source, members)
    existence.check_moments(loss, portfolio)
    other = None if isinstance(table.loss_family, QuadraticLoss) else "it is for the quadratic loss"
    objections = {
        "fourier": other or fourier.objection(portfolio),
        "mc": None,
        "chebyshev": other
        or (fourier.objection(portfolio) if table.options.get("source") == "fourier" else None),
        EMPIRICAL: "it is for [data] scenarios",
    }
    able = [name for name, objection in objections.items() if objection is None]
    if table.method == "auto":
        return able[0]
    if table.method not in able:
        raise InputError(
            f"method {table.method!r} does not apply: {objections[table.method]}. Use "
            f"{' or '.join(map(repr, able))}."
        )
    return table.method


@dataclass(frozen=True)
class ShortfallSolver:
    """One allocation after another, so that each finds the draws and coefficients of the last."""

    submission: Submission
    source: Model | Rows
    archive: Archive
    identity: Mapping[str, Any]
    executor: Executor
    progress: Progress
    held: Held = field(default_factory=Held)

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        """The answers by name."""
        exposures = {a: float(exposures[a]) for a in self.source.assets if a in exposures}
        solved = {}
        for name, table in tables.items():
            with self.submission.blamed("allocate", name):
                solved[name] = self._solved(name, table, exposures)
        return solved

    def _solved(self, name: str, table: AllocationTable, exposures: dict[str, float]) -> Solved:
        method, settings = choose_method(table, self.source, exposures), table.record()
        # Nothing says that a user's function is still the one behind a stored answer.
        unique = uuid.uuid4().hex if OWN in str(settings["loss"]) else ""
        stage = Stage(self.archive, f"shortfall-{digest(exposures, name, settings, unique)}")
        if has_answer(stage):
            self.progress.reuse(f"the answer to {name}")
        else:
            scheme, case = self._scheme(name, method, table, held(exposures))
            answer = answer_from(scheme, case, tuple(exposures))
            stage.describe(stage_description(exposures, {"stage": "shortfall", "allocation": name}))
            write_answer(stage, answer)
        answer = read_answer(stage)
        if isinstance(self.source, Rows):
            return Solved(answer, method, "sampling", stage.key)
        kind = "simulation" if answer.draws else "numerical"
        return Solved(answer, method, kind, stage.key)

    def _scheme(
        self, name: str, method: str, table: AllocationTable, exposures: dict[str, float]
    ) -> tuple[Scheme, Case]:
        compute = partial(self._compute, name)
        if isinstance(self.source, Rows):
            reader = Reader.of(self.source, exposures)
            scenarios = Scenarios(table, reader, pieces_of(self.source, self.archive), compute)
            return scenarios, scenarios.case
        portfolio = Portfolio.of(self.source, exposures)
        case = Case.modelled(table, portfolio)
        by_fourier: Callable[[], Fourier] = partial(Fourier, case, portfolio, compute)
        if method == "fourier":
            return by_fourier(), case
        keep = self.submission.job.archive.shortfall_draws
        sampling = Sampling(
            self.archive, self.identity, portfolio.random or portfolio, keep, self.progress
        )
        sampled = MonteCarlo(case, portfolio, sampling, self.held, compute)
        if method == "mc":
            return sampled, case
        exact = table.options.get("source") != "draws" and fourier.objection(portfolio) is None
        nodes = nodes_for(table, len(exposures))
        accuracy = (
            ()
            if exact
            else (table.draws, table.max_draws, table.tolerance, table.absolute_tolerance)
        )
        stage = Stage(self.archive, f"chebyshev-{digest(exposures, nodes, exact, accuracy)}")
        stage.describe(stage_description(exposures, {"stage": "chebyshev"}))
        run = partial(self._run, name)
        reuse = partial(self.progress.reuse, f"stored coefficients for {name}")
        return Chebyshev(
            sampled, by_fourier if exact else None, stage, nodes, compute, run, reuse
        ), case

    def _compute(self, name: str, status: str, calls: list[tuple[Any, ...]]) -> list[Any]:
        graph = Graph()
        return self._run(name, status, graph, [graph.add(*call) for call in calls])

    def _run(self, name: str, status: str, graph: Graph, wanted: list[Any]) -> list[Any]:
        return self.progress.follow(f"{name}: {status}", self.executor, graph, wanted)
