"""The one place that chooses a method. Whatever cannot be done is refused here, before any work."""

from collections.abc import Mapping
from functools import partial
from itertools import chain

import numpy as np

from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.margins import Compound, EventLine
from ...models.measures.risk import MEAN
from ...models.portfolio import Portfolio
from ...models.positions import JointFunction, Layer
from ...models.positions.layer import check_order
from ...models.trees import ASSEMBLED
from ...tasks.methods import methods_for
from ...tasks.methods.base import Method, SamplingMethod
from ...tasks.methods.needs import Need
from ...tasks.methods.shortfall.existence import check_moments
from ...tasks.question import Question
from .problem import Problem

_MOST_IN_FULL = 20_000  # loans
_INDEPENDENT = ("importance", "mc")  # their draws rest on no search for a root, and on no chain


def choose_method(problem: Problem) -> Method:
    """The method that was named, or for `auto` the first that applies."""
    _check_positions(problem)
    question, part, modelled = problem.question, problem.part, problem.model is not None
    methods = methods_for(shortfall=bool(question.shortfall), scenarios=not modelled)
    if question.shortfall:
        members = problem.members.grouped(by) if (by := problem.grouping) else problem.members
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
    first = [question.first_choice] if question.first_choice in methods else []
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
    """The methods that `auto` may take in place of the chosen one, the most efficient first."""
    if problem.question.method != "auto" or chosen.name == "conditional":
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
    draws = method.most_draws(question, part.width if part else len(problem.holdings.assets))
    if part and part.of_loans and part.width > _MOST_IN_FULL and name != "conditional":
        return f"it keeps every loan's loss in every draw, which it can for {_MOST_IN_FULL:,}"
    return method.why_not(question, part, draws)


def check_kinds(question: Question, holdings: Holdings) -> None:
    """Refuse a method that these kinds of position rule out under any model."""
    methods = methods_for(shortfall=bool(question.shortfall), scenarios=False)
    held = [position for position in holdings.positions if position.size]
    unmet = {
        Need.LINEAR: not all(position.linear for position in held),
        Need.CURVES: any(isinstance(position, JointFunction) for position in held),
        Need.LOANS: not holdings.loans,
        Need.CRISIS: not question.has_crisis,
        Need.ONE_PERIOD: question.horizon.periods > 1,
    }
    named = methods.get(question.method)
    for need in (Need.LINEAR, Need.CURVES):
        if named and unmet[need] and need in named.needs:
            able = [
                name
                for name, x in methods.items()
                if x.automatic and not any(map(unmet.get, x.needs))
            ]
            raise InputError(
                f"method {question.method!r} does not apply: {need.value}. Use "
                f"{' or '.join(map(repr, able))}."
            )


def _check_positions(problem: Problem) -> None:
    question, holdings = problem.asked, problem.holdings
    if (question.shortfall or problem.grouping) and not holdings.held_assets:
        raise InputError("every exposure is 0, so there is nothing to allocate. Hold something.")
    _check_covers(problem)
    if problem.model is None:
        return
    if holdings.linear and not question.by:
        named = {asset for constraint in question.constraints for asset in constraint.weights or ()}
        if cancelled := [
            a for a in holdings.shared_assets if a in named and not holdings.net_exposures[a]
        ]:
            raise InputError(
                f"the event names an asset whose positions cancel, so that the loss of "
                f'{name_list(cancelled)} is always 0. To name a position, add by = "position".'
            )
    if (
        question.net_of_mean
        and question.horizon.bound is None
        and not holdings.loans
        and holdings.held_assets
    ):
        held = Portfolio.holding(problem.model, problem.members.positions)
        if lacking := [
            held.columns[k] for k in np.flatnonzero(np.minimum(*held.tail_indices()) <= 1)
        ]:
            raise InputError(f"'net_of_mean' cannot be used: {name_list(lacking)} has no mean.")


def _check_covers(problem: Problem) -> None:
    """Refuse covers on events that the source lacks, and single years' terms over a horizon."""
    positions, model = problem.holdings.positions, problem.model
    if problem.holdings.loans:
        if problem.asked.horizon.periods > 1:
            raise InputError("a loan's `pd` sets its period. Remove 'horizon'.")
        if any(constraint.level for constraint in problem.asked.constraints):
            raise InputError("an obligor's VaR is nothing or all, so give the event's `min`.")
        return
    check_order(positions)
    covers = [x for own in positions if isinstance(own, Layer) for x in (own, *own.inuring)]
    for cover in (cover for cover in covers if cover.per == "event"):
        for line in cover.lines:
            if not (model and isinstance(model.margins.get(line), Compound | EventLine)):
                raise InputError(
                    f"{cover.position!r} is a cover on each event, but {line!r} has only yearly "
                    "sums. State that line under [model] as an `event_table`, or as a `compound` "
                    "margin with no `zero` or layer of its own."
                )
    if model and problem.asked.horizon.periods > 1:
        held = (model.margins.get(asset) for asset in problem.holdings.held_assets)
        by_event = any(x.per == "event" for x in covers) or any(
            isinstance(x, EventLine) for x in held
        )
        if by_event or model.copula.construction == ASSEMBLED:
            raise InputError(
                "event tables, covers on each event and trees describe one year. Remove 'horizon'."
            )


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
            "Use measure 'var' or 'rvar'" + (", or a higher power." if distortion.order < 1 else "")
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
