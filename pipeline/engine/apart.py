"""`solve` within one task, for a workflow that has many models or books to get through."""

from dataclasses import replace

from ...models.holdings import Holdings
from ...tasks.precision import Precision
from ...tasks.question import Question
from ..job.allocation_table import HISTORICAL
from .solution import Solution
from .solve import solve
from .source import Source
from .worker import building_apart
from .workspace import in_memory


def with_automatic_method(question: Question, source: Source) -> Question:
    """The question by method `auto`, unless its method says how to smooth the VaR of scenarios."""
    if source.model is None and question.kind == "var" and question.method != HISTORICAL:
        return question
    return replace(question, method="auto", options={})


def solved_apart(
    source: Source, holdings: Holdings, question: Question, seed: int, draws: int | None = None
) -> Solution:
    """Solve one question. With `draws`, models or books of as many assets share their numbers."""
    question = with_automatic_method(question, source)
    question = replace(question, place="", standalone=False, group_standalone=False)
    if draws and source.model:
        question = replace(question, precision=Precision(draws=draws), brief=True)
    with building_apart(), in_memory() as workspace:
        return solve(source, holdings, [question], seed, workspace)[question.name]
