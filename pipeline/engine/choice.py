"""The one place that chooses a method. Whatever cannot be done is refused here, before any work."""

from collections.abc import Mapping
from functools import partial
from itertools import chain

import numpy as np

from ...models.errors import InputError, name_list
from ...models.measures.risk import MEAN
from ...models.portfolio import Portfolio
from ...tasks.methods import methods_for
from ...tasks.methods.base import Method, SamplingMethod
from ...tasks.methods.shortfall.existence import check_moments
from ...tasks.question import Question
from .problem import Problem

_INDEPENDENT = ("importance", "mc")  # their draws rest on no search for a root, and on no chain
_ONLY_LINEAR = "it is for linear positions only, not for options, ladders, layers or functions"
_ONLY_SMOOTH = (
    "it needs each loss to have a smooth density, which zeros, claim counts, spliced tails and "
    "groups lack"
)


def choose_method(problem: Problem) -> Method:
    """The one that was named, or for `auto` the first that applies."""
    _check_positions(problem)
    _check_margins(problem)
    question, part, modelled = problem.question, problem.part, problem.model is not None
    methods = methods_for(shortfall=bool(question.shortfall), scenarios=not modelled)
    if question.shortfall:
        members = problem.members.grouped(question.by) if question.by else problem.members
        loss = question.shortfall.loss.for_assets(part.columns if part else members.assets)
        if part is not None:
            check_moments(loss, part, question.horizon)
    elif part is not None:
        _check_finite(question, part)
    elif modelled:
        return methods["exact"]  # the loss is certain

    why_not = partial(_why_not, problem, methods)
    named = next(
        (m.name for m in methods.values() if question.method in m.aliases), question.method
    )
    automatic = [name for name, method in methods.items() if method.automatic]
    preferred = (
        name
        for name, method in methods.items()
        if part
        and part.linear
        and question.horizon.periods == 1
        and method.preferred(question, part)
    )
    first = [question.first_choice] * (question.first_choice in methods)
    for name in chain(first, preferred, automatic) if named == "auto" else [named]:
        if why_not(name) is None:
            return methods[name]
    able = " or ".join(repr(name) for name in methods if why_not(name) is None)
    if named != "auto" and able:
        raise InputError(
            f"method {question.method!r} does not apply: {why_not(named)}. Use {able}."
        )
    reasons = " ".join(f"For {name!r}, {why_not(name)}." for name in automatic)
    raise InputError(f"no method applies. {reasons}")


def safer_methods(problem: Problem, chosen: Method) -> list[SamplingMethod]:
    """Those that `auto` may take in place of the chosen one, the most efficient first."""
    if problem.question.method != "auto":
        return []
    methods = methods_for(shortfall=False, scenarios=False)
    return [
        method
        for name in _INDEPENDENT
        if isinstance(method := methods[name], SamplingMethod)
        and method is not chosen
        and _why_not(problem, methods, name) is None
    ]


def _why_not(problem: Problem, methods: Mapping[str, Method], name: str) -> str | None:
    question, part = problem.question, problem.part
    if name not in methods:
        return "it is for [data] scenarios" if problem.model else "it needs a model, not scenarios"
    method = methods[name]
    if problem.revalued and not method.revalues:
        return _ONLY_LINEAR if problem.holdings.revalued else _ONLY_SMOOTH
    if question.measure.distortion and not method.distorts:
        return "it needs a crisis event, and a distortion weighs every outcome"
    if question.horizon.periods > 1 and not method.follows_paths:
        return "it needs the losses' joint density, which paths of several periods lack"
    draws = method.most_draws(question, len((part or problem.holdings).assets))
    return method.why_unsuitable(question, part, draws)


def check_kinds(question: Question, *, modelled: bool) -> None:
    """Refuse a question or a method that takes no options, ladders or functions."""
    if question.shortfall and not question.by:
        raise InputError(
            "a shortfall is shared among linear positions only, not options, ladders, layers or "
            'functions. To share it among their groups, add `by`, such as by = "position".'
        )
    methods = methods_for(shortfall=bool(question.shortfall), scenarios=False)
    named = methods.get(question.method)
    if modelled and named and not named.revalues:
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
    if (question.shortfall or problem.grouped) and not holdings.held_assets:
        raise InputError("every exposure is 0, so there is nothing to allocate. Hold something.")
    shared, net = holdings.shared_assets, holdings.net_exposures
    if not shared or question.by or (modelled and problem.revalued and not question.shortfall):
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
                f"{fault}, but {name_list(assets)} is held in several. Sum them into one, or name "
                "the groups that count as one loss with `by`."
            )


def _check_margins(problem: Problem) -> None:
    question = problem.asked
    if problem.rough_assets and question.horizon.periods > 1:
        raise InputError(
            f"the margin of {name_list(problem.rough_assets)} has atoms or a spliced tail, and "
            "gives no paths. Remove 'horizon', and state it for the whole time."
        )
    if question.net_of_mean and problem.model is not None:
        pairs = zip(problem.holdings.names, problem.position_means, strict=True)
        if lacking := [name for name, mean in pairs if not np.isfinite(mean)]:
            why = "is not linear" if question.horizon.periods > 1 else "has no mean"
            raise InputError(f"'net_of_mean' cannot be used: {name_list(lacking)} {why}.")


def _check_finite(question: Question, part: Portfolio) -> None:
    meanless = question.tail_indices(part) <= 1
    if not meanless[: len(question.statistics) or -1].any():
        return
    moment = 2 if question.kind == "std" else 1
    heavy = np.min(part.tail_indices(), axis=0) <= moment
    if distortion := question.measure.distortion:
        names = name_list([part.columns[k] for k in np.flatnonzero(meanless[:-1])])
        raise InputError(
            f"the {distortion.title} is infinite, because the tail of {names} is too heavy for it. "
            "Use measure 'var' or 'rvar'" + ", or a higher power." * (distortion.order < 1)
        )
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
