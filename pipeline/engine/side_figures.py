"""A problem's side figures in the archive, so that reading its answer back simulates nothing.

They are stand-alone risks, means and levels that have no closed form. Those of a Python function
could not be simulated again, since an archive holds no code.
"""

from dataclasses import replace

from ...data.archive.names import digest
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from .problem import Problem


def save_side_figures(archive: Archive, problem: Problem) -> None:
    """Store the side figures that the problem has simulated, if the archive lasts."""
    if problem.side_figures and archive.lasting:
        described = {"stage": "side", "figures": problem.side_figures}
        _stage(archive, problem).describe(
            problem.holdings.assets, problem.holdings.exposures, described
        )


def with_side_figures(archive: Archive, problem: Problem) -> Problem:
    """The problem, with any side figures that the archive holds for it."""
    if problem.holdings.loans or not archive.has(name := _stage(archive, problem).name):
        return problem
    return replace(problem, side_figures=dict(archive.read(name).attrs["figures"]))


def _stage(archive: Archive, problem: Problem) -> Stage:
    holdings, asked = problem.holdings, problem.asked
    tables = [position.to_table() for position in holdings.positions]
    groups = holdings.labels_in(asked.by) if asked.by else ()
    return Stage(archive, f"side-{digest(tables, groups, asked.asked())}")
