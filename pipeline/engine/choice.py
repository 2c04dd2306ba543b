"""The one place that chooses a method. Whatever cannot be done is refused here, before any work."""

import numpy as np

from ...models.errors import InputError, name_list
from ...models.measures import MEAN
from ...models.portfolio import Portfolio
from ...tasks.methods import methods_for
from ...tasks.methods.base import Method
from ...tasks.methods.shortfall.existence import check_moments
from ...tasks.question import Question
from .problem import Problem

_ONLY_LINEAR = "it is for linear positions only, not for options, ladders or functions"


def choose_method(problem: Problem) -> Method:
    """The one that was named, or for `auto` the first that applies."""
    _check_positions(problem)
    question, part, modelled = problem.question, problem.part, problem.model is not None
    methods = methods_for(shortfall=bool(question.shortfall), scenarios=not modelled)
    if question.shortfall:
        loss = question.shortfall.loss.for_assets((part or problem.members).assets)
        if part is not None:
            check_moments(loss, part)
    elif part is not None:
        _check_finite(question, part)
    elif modelled:
        return methods["exact"]  # the loss is certain

    def why_not(name: str) -> str | None:
        if name not in methods:
            return "it is for [data] scenarios" if modelled else "it needs a model, not scenarios"
        method = methods[name]
        if problem.holdings.revalued and not method.revalues:
            return _ONLY_LINEAR
        if question.horizon.periods > 1 and not method.follows_paths:
            return "it needs the losses' joint density, which paths of several periods lack"
        draws = method.most_draws(question, len((part or problem.holdings).assets))
        return method.why_unsuitable(question, part, draws)

    named = next(
        (m.name for m in methods.values() if question.method in m.aliases), question.method
    )
    automatic = [name for name, method in methods.items() if method.automatic]
    preferred = (
        name
        for name, method in methods.items()
        if part and part.linear and method.preferred(question, part)
    )
    for name in [*preferred, *automatic] if named == "auto" else [named]:
        if why_not(name) is None:
            return methods[name]
    able = " or ".join(repr(name) for name in methods if why_not(name) is None)
    if named != "auto" and able:
        raise InputError(
            f"method {question.method!r} does not apply: {why_not(named)}. Use {able}."
        )
    reasons = " ".join(f"For {name!r}, {why_not(name)}." for name in automatic)
    raise InputError(f"no method applies. {reasons}")


def check_kinds(question: Question, *, modelled: bool) -> None:
    """Refuse a question or a method that takes no options, ladders or functions."""
    if question.shortfall:
        raise InputError(
            "a shortfall is shared among linear positions only, not options, ladders or functions. "
            "Use measure 'es' or 'var', or give the positions' own losses as scenarios."
        )
    methods = methods_for(shortfall=False, scenarios=False)
    if modelled and question.method in methods and not methods[question.method].revalues:
        able = [
            name
            for name, method in methods.items()
            if method.revalues and (question.has_crisis or name != "line")
        ]
        raise InputError(
            f"method {question.method!r} does not apply: {_ONLY_LINEAR}. Use "
            f"{' or '.join(map(repr, able))}."
        )


def _check_positions(problem: Problem) -> None:
    question, holdings, modelled = problem.asked, problem.holdings, problem.model is not None
    if question.shortfall and not holdings.exposures.any():
        raise InputError("every exposure is 0, so there is nothing to allocate. Hold something.")
    shared, net = holdings.shared_assets, holdings.net_exposures
    if not shared or (modelled and problem.holdings.revalued):
        return
    named = {a for c in question.constraints if modelled or c.level for a in c.weights or ()}
    opposed = {p.asset for p in holdings.positions if p.size and p.size * net[p.asset] <= 0}
    for assets, fault in (
        (
            problem.members.shared_assets if question.shortfall else [],
            "a shortfall is shared by asset",
        ),
        (
            [a for a in shared if a in opposed and modelled and not question.additive],
            "a statistic needs an asset's positions to be all long or all short",
        ),
        (
            [a for a in shared if a in named and not (modelled and net[a])],
            "the event names an asset whose positions cancel"
            if modelled
            else "a `level` in an event needs one position",
        ),
    ):
        if assets:
            raise InputError(
                f"{fault}, but {name_list(assets)} is held in several. Sum them into one."
            )


def _check_finite(question: Question, part: Portfolio) -> None:
    meanless = question.tail_indices(part) <= 1
    if not meanless[: len(question.statistics) or -1].any():
        return
    moment = 2 if question.kind == "std" else 1
    heavy = np.min(part.tail_indices(), axis=0) <= moment
    names = name_list(
        [part.columns[k] for k in np.flatnonzero(heavy & (meanless[:-1] | meanless[-1]))]
    )
    if question.kind == "std":
        raise InputError(
            f"the standard deviation is infinite, because the loss of {names} has no variance. Use "
            "measure 'var' or 'es'."
        )
    if question.statistics or question.measure == MEAN:
        raise InputError(
            f"the mean and ES given the event are infinite, because the loss of {names} has no "
            "mean. Use the statistic 'var' or 'rvar'."
        )
    raise InputError(
        f"ES is infinite, because the loss of {names} has no mean. Use measure 'var' or 'rvar'."
    )
