"""Run the methods for shortfall, one question after another, so that each finds the last's work."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.archive.batches import Batches, split_into_bundles
from ...data.archive.schema import STAGE
from ...data.archive.stages import Stage
from ...models.arrays import Floats
from ...models.errors import blamed_on
from ...models.measures.shortfall.families import OWN
from ...models.portfolio import Portfolio
from ...tasks.estimate import Estimate
from ...tasks.methods.empirical.screening import Blocks
from ...tasks.methods.shortfall.answer import answer_from
from ...tasks.methods.shortfall.engine import Share
from ...tasks.methods.shortfall.nodes import Nodes
from ...tasks.precision import Call, Refinable
from .answers import has_answer, read_answer, write_answer
from .coefficients import Coefficients
from .loop import run_to_tolerance
from .problem import Problem
from .scenarios import held_in, position_losses
from .shortfall_draws import BatchCache, Draws
from .solution import Solution
from .stages import Stages


def solve_shortfall(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Solution]:
    """A position with no exposure is no member of the system, and gets nothing."""
    cache = BatchCache()
    for problem, method in chosen:
        question, holdings, listed = problem.question, problem.holdings, problem.listed
        by = problem.grouping if problem.grouping != "asset" else question.by
        members = problem.members.grouped(by) if by else problem.members
        assets, table = holdings.assets, question.to_table()
        usual = assets == tuple(a for a in stages.source.assets if a in holdings.net_exposures)
        # Nothing says that a user's function is still the one behind a stored answer.
        own = uuid.uuid4().hex if OWN in str(table["loss"]) else "" if usual else assets
        held = held_in(holdings, by) if by else holdings.net_exposures
        engine = _Engine(problem, stages, cache)
        clustered = ["clustered"] * (engine.cluster_size() > 1)
        stage = stages.at("shortfall", held, question.name, table, own, *clustered)
        if has_answer(stage):
            stages.workspace.progress.reuse(f"the answer to {question.name}")
        else:
            with blamed_on(question.place):
                scheme = method.scheme(question, problem.part or members, engine)
                answer = answer_from(scheme)
            places = {
                x: k for k, x in enumerate(problem.names) if question.by or listed.positions[k].size
            }
            rows, zeros = (
                np.array([places[a] for a in scheme.problem.assets]),
                np.zeros(len(listed.assets)),
            )
            stage.describe(
                listed.assets, listed.exposures, {"stage": "shortfall", "allocation": question.name}
            )
            write_answer(
                stage,
                answer.mapped(partial(Estimate.among, positions=rows, others=zeros, offset=0)),
            )
        yield Solution.of(question, holdings, method, read_answer(stage), stage.key)


@dataclass
class _Engine:
    """The `Engine` of `tasks.methods.shortfall`."""

    problem: Problem
    stages: Stages
    cache: BatchCache
    _counted: int = 0  # of the batches, for the account of what was reused

    def map(self, status: str, calls: Sequence[Call]) -> list[Any]:
        return self.stages.workspace.map(f"{self.problem.asked.name}: {status}", calls)

    def to_tolerance(self, run: Refinable) -> None:
        run_to_tolerance([run], self.stages.workspace)

    def scenarios(self) -> list[Blocks]:
        rows, archive = self.stages.source.scenarios, self.stages.workspace.archive
        return position_losses(rows, self.problem.members, archive, self.problem.grouping)

    def cluster_size(self) -> int:
        rows = self.stages.source.scenarios
        return rows.samples if rows else 1

    def draws(self, portfolio: Portfolio, tilt: tuple[int, ...], limit: int, dtype: str) -> Draws:
        return Draws.of(self.stages, self.cache, portfolio, tilt, limit, dtype)

    def shares(self, draws: Draws, count: int) -> list[Share]:
        shares = draws.shares(count)
        first, self._counted = self._counted, max(self._counted, len(shares))
        bundles = split_into_bundles(range(first, self._counted), 1)
        if stored := sum(map(Batches(draws.inputs.stage).holds, bundles)):
            self.stages.workspace.progress.reuse("shortfall draws", stored)
        return shares

    def coefficients(self, *identity: Any) -> Coefficients:
        portfolio = self.problem.part
        assert portfolio is not None
        stage = self.stages.at("chebyshev", self.problem.members.net_exposures, *identity)
        stage.describe(portfolio.underlyings, portfolio.exposures, {"stage": "chebyshev"})
        return Coefficients(stage, self._lent(portfolio, identity))

    def _lent(self, portfolio: Portfolio, identity: Any) -> tuple[Coefficients, Floats] | None:
        """The lending archive's coefficients for those settings, on a like book."""
        archive = (lent := self.stages.source.lent) and lent.archive
        keys = archive.location.folders(STAGE.path) if archive else ()
        for stage in (Stage(archive, key) for key in keys if archive and "chebyshev-" in key):
            assets, exposures, *_ = stage.read_holdings()
            if tuple(assets) != portfolio.underlyings:
                continue
            held, ratios = (
                dict(zip(assets, exposures.tolist(), strict=True)),
                portfolio.exposures / exposures,
            )
            if self.stages.at("chebyshev", held, *identity).key == stage.key and ratios.min() > 0:
                return Coefficients(stage), ratios
        return None

    def preprocess(self, coefficients: Coefficients, number: int, nodes: Nodes) -> None:
        status = f"{self.problem.asked.name}: Chebyshev nodes"
        self.stages.workspace.compute(status, *coefficients.graph(number, nodes))

    def reuse(self, what: str) -> None:
        self.stages.workspace.progress.reuse(f"{what} for {self.problem.asked.name}")
