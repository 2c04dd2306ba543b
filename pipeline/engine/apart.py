"""`solve` within one task, for a workflow that has many models or books to get through."""

from dataclasses import replace

from ...models.holdings import Holdings
from ...tasks.precision import Precision
from ...tasks.question import Question
from ..results.allocation import Allocation
from .solve import solve
from .source import Source
from .worker import building_apart
from .workspace import in_memory


def solved_apart(
    source: Source, holdings: Holdings, question: Question, seed: int, draws: int | None = None
) -> Allocation:
    """By method `auto`. With `draws`, any model or book of as many assets gets the same numbers."""
    smoothed = source.model is None and question.method == "kernel"
    question = question if smoothed else replace(question, method="auto", options={})
    question = replace(question, place="", standalone=False, group_standalone=False)
    if draws and source.model:
        question = replace(question, precision=Precision(draws=draws), brief=True)
    with building_apart(), in_memory() as workspace:
        return solve(source, holdings, [question], seed, workspace)[question.name]
