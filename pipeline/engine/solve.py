"""From a source, holdings and questions to allocations."""

from collections.abc import Sequence

from ...data.archive.model import write_model
from ...data.archive.schema import MODEL
from ...models.errors import InputError, blamed_on
from ...models.holdings import Holdings
from ...tasks.methods.base import Method
from ...tasks.question import Question
from ..job.allocation_table import HISTORICAL
from .choice import check_kinds, choose_method
from .contest import solve_by_sampling
from .problem import Problem
from .reuse import Reused, reuse_notes
from .sampling import solve_by_formula
from .scenarios import solve_on_rows
from .shortfall import solve_shortfall
from .side_figures import save_side_figures
from .solution import Solution
from .source import Source
from .stages import Stages
from .workspace import Workspace

#: How each `kind` of method is run.
_RUNNERS = {
    "formula": solve_by_formula,
    "sampling": solve_by_sampling,
    "shortfall": solve_shortfall,
    "rows": solve_on_rows,
}


def solve(
    source: Source,
    holdings: Holdings,
    questions: Sequence[Question],
    seed: int,
    workspace: Workspace,
) -> dict[str, Solution]:
    """Each question's allocation by name, reusing whatever the archive holds for it."""
    chosen, archive = choose_methods(source, holdings, questions), workspace.archive
    if source.model and archive.lasting and not archive.has(MODEL.path):
        write_model(archive, source.model)  # the workers load it from there
    stages, found = Stages(source, seed, workspace), {}
    reused, fresh = {}, []
    for problem, method in chosen:
        with blamed_on(problem.asked.place):
            own = Reused.of(problem, method, source, seed)
        if own and own.suffices:
            found[problem.asked.name] = own.solution
        else:
            reused |= {problem.asked.name: own} if own else {}
            fresh.append((own.remainder(problem) if own else problem, method))
    for kind, runner in _RUNNERS.items():
        if own := [(problem, method) for problem, method in fresh if method.kind == kind]:
            found |= {solution.question.name: solution for solution in runner(own, stages)}
    found |= {name: own.topped_up(found[name]) for name, own in reused.items()}
    for note in reuse_notes(list(found.values())):
        workspace.progress.reuse(note)
    for problem, _ in chosen:
        save_side_figures(archive, problem)
    return {question.name: found[question.name].with_cash(holdings) for question in questions}


def choose_methods(
    source: Source, holdings: Holdings, questions: Sequence[Question]
) -> list[tuple[Problem, Method]]:
    """Each question's problem and method. It computes nothing, so it also serves as a check."""
    check_positions(holdings, questions, modelled=source.model is not None)
    chosen = []
    for question in questions:
        with blamed_on(question.place):
            model = None if question.method in HISTORICAL else source.model
            problem = Problem(question, holdings.risky, model)
            chosen.append((problem, choose_method(problem)))
    return chosen


def check_positions(
    holdings: Holdings, questions: Sequence[Question], *, modelled: bool = True
) -> None:
    """Refuse what no model could answer for these positions, so that none need be fitted."""
    for question in (question for question in questions if question.by):
        with blamed_on(question.place):
            holdings.labels_in(question.by)
    if not holdings.risky_rows:
        raise InputError("the holdings are all cash, so there is no risk to allocate.")
    for question in questions if modelled else ():
        with blamed_on(question.place):
            check_kinds(question, holdings)
