"""Answer allocations from a model: choose the methods, presample, and run their stages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...cluster.executors import Executor
from ...data.archive.names import digest
from ...data.archive.store import Archive
from ...models.dynamics import Horizon
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.methods.base import Estimator, Method
from ..job.allocation_table import AllocationTable
from ..job.submission import Submission
from ..progress import Progress
from ..results.answers import Solved
from .aggregate import sampled_answer
from .problem import Problem
from .rounds import Steps, drive
from .stages import Sampling


def choose_methods(
    submission: Submission, whole: Portfolio, tables: Mapping[str, AllocationTable]
) -> dict[str, tuple[Problem, Estimator | None]]:
    """Each allocation's problem and method. Whatever cannot be done is refused here."""
    chosen = {}
    for name, table in tables.items():
        with submission.blamed("allocate", name):
            problem = Problem(table, whole)
            chosen[name] = problem, problem.choose_method()
    return chosen


@dataclass(frozen=True)
class ModelSolver:
    """All allocations of a horizon share one presample, and each round's graph."""

    submission: Submission
    model: Model
    archive: Archive
    identity: Mapping[str, Any]
    executor: Executor
    progress: Progress

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        """The answers by name."""
        solved = {}
        for horizon in dict.fromkeys(table.span for table in tables.values()):
            own = {name: table for name, table in tables.items() if table.span == horizon}
            solved |= self._solve(exposures, own, horizon)
        return solved

    def _solve(
        self,
        exposures: Mapping[str, float],
        tables: Mapping[str, AllocationTable],
        horizon: Horizon,
    ) -> dict[str, Solved]:
        whole, keep = Portfolio.of(self.model, exposures), self.submission.job.archive.keep_samples
        chosen = choose_methods(self.submission, whole, tables)
        job = digest(
            {name: table.record() for name, table in self.submission.job.allocate.items()},
            self.submission.record()["portfolio"],
        )
        sampling = Sampling(
            self.archive, self.identity, whole.random or whole, keep, self.progress, job, horizon
        )
        sizes = [
            sampling.presample_draws(p, m) for p, m in chosen.values() if isinstance(m, Method)
        ]
        (presample,) = (
            drive([sampling.presample(max(sizes))], self.executor, self.progress)
            if sizes
            else ([],)
        )

        def steps(name: str, problem: Problem, method: Estimator | None) -> Steps[Solved]:
            with self.submission.blamed("allocate", name):
                if method is None:
                    return Solved(problem.completed(None), "exact", "numerical")
                if not isinstance(method, Method):
                    stage, answer = yield from sampling.formula(name, problem, method)
                    return Solved(problem.completed(answer), method.name, "numerical", stage.key)
                stage, sampled = yield from sampling.allocation(name, problem, method, presample)
                answer = problem.completed(sampled_answer(problem, sampled))
                return Solved(answer, method.name, "simulation", stage.key, sampled.batches.batches)

        stages = [steps(name, *pair) for name, pair in chosen.items()]
        return dict(zip(chosen, drive(stages, self.executor, self.progress), strict=True))
