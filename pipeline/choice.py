"""Choose the method for an allocation, or refuse it before any sampling."""

from ..models.errors import InputError, name_list
from ..models.portfolio import Portfolio
from ..tasks.methods import METHODS
from ..tasks.methods.base import Method
from .job import AllocationTable
from .schedule import default_max_draws


def most_draws(table: AllocationTable, portfolio: Portfolio) -> int:
    """The number of draws at which the allocation ends, whatever its error."""
    return table.draws or table.max_draws or default_max_draws(len(portfolio.assets))


def choose_method(table: AllocationTable, portfolio: Portfolio) -> Method:
    """The method that was named, or for `auto` the first in the registry that applies."""
    question = table.question
    meanless = [
        a
        for a, index in zip(portfolio.assets, portfolio.tail_indices()[1], strict=True)
        if index <= 1
    ]
    if question.measure.name == "es" and meanless:
        raise InputError(
            f"ES is infinite, because the loss of {name_list(meanless)} has no mean. Use measure "
            "'var' or 'rvar'."
        )
    draws = most_draws(table, portfolio)
    objections = {name: m.objection(question, portfolio, draws) for name, m in METHODS.items()}
    able = [name for name, objection in objections.items() if objection is None]
    if able and table.method == "auto":
        return METHODS[able[0]]
    if table.method in able:
        return METHODS[table.method]
    if able:
        raise InputError(
            f"method {table.method!r} does not apply: {objections[table.method]}. "
            f"Use {' or '.join(map(repr, able))}."
        )
    reasons = " ".join(f"For {name!r}, {objection}." for name, objection in objections.items())
    raise InputError(f"no method applies. {reasons}")
