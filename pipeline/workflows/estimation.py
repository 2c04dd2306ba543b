"""A run's estimation errors: its refits come first, as they say how closely to simulate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from ...data.archive.observations import write_observations
from ...models.model import Model
from ...tasks.question import Question
from ...tasks.refits import Refits
from ..engine.solve import choose_methods
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..fitting.refit_warnings import BlindSpots
from ..job.allocation_table import HISTORICAL
from ..job.job import Job
from ..results.allocation import Allocation
from .inputs import Inputs
from .lending import Lender
from .refits import Case, blind_spots, run_refits, with_refits

_STATED = "No refits were made: a stated model is taken as it is, so it has no estimation error."
_SCENARIOS = "No refits were made: se is already the sampling error of the scenarios."
_UPDATED = (
    "No refits were made: an update keeps its parameters. The estimation error is about that of "
    "the run that fitted them."
)


def refitted_questions(job: Job, inputs: Inputs) -> list[Question]:
    """The questions that ask for refits, and can have them."""
    if inputs.scenarios or inputs.earlier or isinstance(inputs.source, Model):
        return []
    return [q for q in job.questions if q.refits and q.method not in HISTORICAL]


class EstimationErrors:
    """The refits of a job's questions. Any that a `lender` has near enough are not run."""

    def __init__(
        self, source: Source, inputs: Inputs, job: Job, workspace: Workspace, lender: Lender | None
    ) -> None:
        self._source, self._inputs, self._job, self._workspace = source, inputs, job, workspace
        self._fitted = lender.archive if lender else workspace.archive
        wanted = refitted_questions(job, inputs)
        anchors = {x.name: lender.anchor(x, inputs.holdings) for x in wanted} if lender else {}
        self._anchors = {name: anchor for name, anchor in anchors.items() if anchor}
        self._refits = self._run([x for x in wanted if x.name not in self._anchors])

    def questions(self) -> list[Question]:
        """The job's questions, each told of the estimation error that its refits show."""
        known = self._refits | {name: anchor.refits for name, anchor in self._anchors.items()}
        return [_beside(question, known.get(question.name)) for question in self._job.questions]

    def added_to(self, allocations: Mapping[str, Allocation]) -> dict[str, Allocation]:
        """Each allocation with its refits, or else with a warning that says why it has none."""
        inputs, found, refits = self._inputs, dict(allocations), dict(self._refits)
        for name, anchor in self._anchors.items():
            if (carried := anchor.carried_to(found[name].estimate)) is None:
                refits |= self._run([x for x in self._job.questions if x.name == name])
            else:
                found[name] = with_refits(
                    found[name], carried, self._spots if anchor.warned else None
                )
                self._workspace.progress.reuse(f"the refits for {name}")
        for name, own in allocations.items():
            if name in refits:
                key = Case(own.question, (inputs.holdings,)).key(inputs.identity)
                found[name] = with_refits(own, refits[name], self._spots).adding(refit_stage=key)
            elif own.question.refits and name not in self._anchors:
                note = _STATED if isinstance(inputs.source, Model) else _UPDATED
                found[name] = own.warning_of([_SCENARIOS if own.error_kind == "sampling" else note])
        return found

    @cached_property
    def _spots(self) -> BlindSpots:
        inputs, workspace = self._inputs, self._workspace
        call = blind_spots, self._fitted, inputs.identity, inputs.holdings
        return workspace.map("checking the book", [call])[0]

    def _run(self, questions: Sequence[Question]) -> dict[str, Refits]:
        inputs, archive = self._inputs, self._workspace.archive
        if not questions or isinstance(inputs.source, Model):
            return {}
        # A refusal should not wait for them.
        choose_methods(self._source, inputs.holdings, self._job.questions)
        write_observations(archive, inputs.source)
        cases = [Case(question, (inputs.holdings,)) for question in questions]
        found = run_refits(self._fitted, cases, inputs.identity, self._workspace)
        return {question.name: own for question, (own,) in zip(questions, found, strict=True)}


def _beside(question: Question, refits: Refits | None) -> Question:
    """The question, told of the estimation error that its refits show."""
    if refits is None:
        return question
    precision = replace(question.precision, estimation_errors=refits.relative_errors())
    return replace(question, precision=precision)
