"""Answer questions by sampling, with every answer checked and with `auto` free to change method.

`auto` starts with the method that is usually best. If its first round shows a long run ahead, the
other methods each run a first round too, and the one with the least error for its work goes on. If
a method fails, or its answer conflicts with what is known, the next and safer one takes over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...models.errors import InputError, blamed_on
from ...tasks.methods.base import SamplingMethod
from .choice import safer_methods
from .loop import run_to_tolerance
from .problem import Problem
from .sampling import Run, calibrate
from .solution import Solution
from .stages import Stages

_WORTH_A_TRIAL = 6  # times the work of a rival's first round, if that much remains
CLEARLY_FASTER = 1.5  # as a first round measures its error only roughly


def solve_by_sampling(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Solution]:
    """The rounds of all the questions run side by side."""
    contests = [_Contest.of(problem, method, stages) for problem, method in chosen]
    while running := [contest for contest in contests if contest.solution is None]:
        runs = [run for contest in running for run in contest.runs]
        calibrate([run for run in runs if not run.calibrated], stages)
        run_to_tolerance([run for run in runs if not run.failure], stages.workspace)
        for contest in running:
            with blamed_on(contest.problem.question.place):
                contest.judge()
    return (contest.solution for contest in contests if contest.solution)


def takeover_note(failed: SamplingMethod, safer: SamplingMethod, failure: InputError) -> str:
    """The warning that says why `auto` changed method."""
    reason = str(failure).split(". ")[0].rstrip(".")
    return f"Method {safer.name!r} took over from {failed.name!r}, since {reason}."


@dataclass
class _Contest:
    """One question's methods: the `runs` under way, and the `others` that could follow."""

    problem: Problem
    stages: Stages
    runs: list[Run]
    others: list[SamplingMethod]
    notes: list[str] = field(default_factory=list)
    solution: Solution | None = None

    @staticmethod
    def of(problem: Problem, method: SamplingMethod, stages: Stages) -> "_Contest":
        question, run = problem.question, Run(problem, method, stages)
        others = safer_methods(problem, method)
        if others and not (question.precision.draws or question.first_choice):
            trials = [Run(problem, other, stages).work_to_try for other in others]
            run.pause_above = _WORTH_A_TRIAL * min(trials)
        return _Contest(problem, stages, [run], others)

    def judge(self) -> None:
        """Decide what runs next, or take the answer."""
        leader, *rivals = self.runs
        if rivals:
            self._choose(leader, rivals)
        elif leader.paused:
            self._add_rivals(leader)
        else:
            self._conclude(leader)

    def _add_rivals(self, leader: Run) -> None:
        for method in self.others:
            rival = Run(self.problem, method, self.stages)
            if _WORTH_A_TRIAL * rival.work_to_try <= leader.work_left:
                rival.pause_above = 0
                self.runs.append(rival)
        leader.pause_above = 0 if len(self.runs) > 1 else None

    def _choose(self, leader: Run, rivals: list[Run]) -> None:
        fastest = min(rivals, key=lambda run: run.work_in_all)
        if CLEARLY_FASTER * fastest.work_in_all < leader.work_in_all:
            self.others = [x for x in (*self.others, leader.method) if x is not fastest.method]
            leader = fastest
        leader.pause_above, self.runs = None, [leader]

    def _conclude(self, run: Run) -> None:
        question = self.problem.question
        if not run.failure and run.accuracy() is None and question.constraints:
            self.others.clear()  # a rare event is harder still for the safer methods
        try:
            solution = run.result()
        except InputError as failure:
            if not self.others:
                raise
            safer = self.others.pop(0)
            self.notes.append(takeover_note(run.method, safer, failure))
            self.runs = [Run(self.problem, safer, self.stages)]
        else:
            self.solution = replace(solution, notes=tuple(self.notes))
