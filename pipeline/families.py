"""Send each allocation to the solver of its family: "euler", "historical" or "shortfall"."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..data.rows import Rows
from ..models.model import Model
from ..models.portfolio import Portfolio
from .job.allocation_table import EMPIRICAL, HISTORICAL, AllocationTable
from .job.submission import Submission
from .results.answers import Solved, Solver
from .results.book import Book, GroupRisks
from .sampling.solver import choose_methods
from .scenarios.solver import queries_for
from .shortfall.solver import choose_method


def methods_for(
    submission: Submission, source: Model | Rows, exposures: Mapping[str, float]
) -> dict[str, str]:
    """Each allocation's. Whatever cannot be done is refused here, before any sampling."""
    tables = submission.job.allocate
    euler = of_family("euler", tables)
    if isinstance(source, Model):
        chosen = choose_methods(submission, Portfolio.of(source, exposures), euler)
        methods = {name: method.name if method else "exact" for name, (_, method) in chosen.items()}
    else:
        queries_for(submission, [asset for asset in source.assets if asset in exposures], euler)
        methods = dict.fromkeys(euler, EMPIRICAL)
    methods |= dict.fromkeys(of_family("historical", tables), HISTORICAL)
    for name in of_family("shortfall", tables):
        with submission.blamed("allocate", name):
            methods[name] = choose_method(tables[name], source, exposures)
    return methods


@dataclass(frozen=True)
class Solvers:
    """One for each family of allocations."""

    solvers: Mapping[str, Solver]

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        """The answers by name."""
        solved = {}
        for family, solver in self.solvers.items():
            solved |= solver.solve(exposures, own) if (own := of_family(family, tables)) else {}
        return solved


def of_family(family: str, tables: Mapping[str, AllocationTable]) -> dict[str, AllocationTable]:
    """The allocations of that family."""
    return {name: table for name, table in tables.items() if table.family == family}


def group_risks(
    solver: Solver, book: Book, tables: Mapping[str, AllocationTable]
) -> dict[str, GroupRisks]:
    """For the allocations that ask for it, each group's risk as a portfolio by itself."""
    risks = {name: GroupRisks() for name in tables}
    asking = {name: table for name, table in tables.items() if table.group_standalone}
    for column, label, exposures in book.groups() if asking else ():
        for name, solved in solver.solve(exposures, asking).items():
            risks[name].add(column, label, solved.answer)
    return risks
