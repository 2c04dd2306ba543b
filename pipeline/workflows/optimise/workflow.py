"""An optimisation from start to end: run the job, search on other draws, and check the trades."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ....data.holdings.resizing import CHANGE
from ....models.arrays import Floats
from ....models.errors import InputError, name_list, suggestion
from ....tasks.optimise.models import RiskModel
from ....tasks.optimise.search import Optimum, Search
from ....tasks.question import Question
from ....tasks.streams import stream
from ...engine.progress import Progress
from ...engine.workspace import RunOptions
from ...job.declarations import OptimiseKeys
from ...job.job import Job
from ...results.allocation import Allocation
from ...results.optimised import Optimised
from ..allocate import checked_job, run_checked
from ..comparison import Pair
from ..opened import Opened, opened
from ..whatif import compared
from .risks import Risks
from .weights import Weights

_TOLERANCES = {"budget": 0.005, "least": 0.02, "trade": 0.005}
_FIRST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 4096, 2**21, 5 * 10**8
_MOST_REFITS, _MANY = 30, 1000  # that are followed: a fifth as many for more weights than that
_OFF_BUDGET = 0.02  # of a budget, beside four standard errors


def optimise_job(job: Job, options: RunOptions) -> Optimised:
    """Change the sizes of the job's positions as its [optimise] asks."""
    keys, checked = job.optimise or OptimiseKeys(), checked_job(_of_one_book(job))
    inputs = checked.inputs
    with job.blamed("optimise"):
        question = _question(job, keys, [*checked.limits] * (keys.objective == "trade"))
        if keys.objective == "trade" and not checked.limits:
            raise InputError("objective 'trade' needs limits. Give `limits` under [portfolio].")
        early = Weights.of(keys, inputs.holdings, inputs.universe, question.by)
        replace(early, keys=keys.model_copy(update={"profit": None})).programme(
            0 * early.held, 1
        ).check()
        if keys.objective == "budget":
            _ = early.budgets  # so that a refusal does not wait for the fit
    result = run_checked(checked, options)
    with opened(result) as run, job.blamed("optimise"):
        search, model, found = _searched(run, early, result[question.name], job.seed, options)
        sizes = early.spans @ (found.weights - early.current)
        rows = np.flatnonzero(sizes) if sizes.any() else [0]
        trades = pd.DataFrame({CHANGE: sizes}, pd.Index(early.book.names, name="position")).iloc[
            rows
        ]
        whatif, pairs = compared(
            run, None, trades.reset_index(), {}, 0, replace(options, progress=Progress())
        )
        spread = _under_refits(search, model, found, early, pairs[question.name])
    change = whatif[question.name]
    notes = [*_warnings(early, found, change.after), *result.warnings]
    notes += [
        f"{name}: {text}" for name, own in whatif.allocations.items() for text in own.after.warnings
    ]
    return Optimised(
        objective=keys.objective,
        change=change,
        whatif=whatif,
        size_changes=trades[CHANGE],
        size_errors=None if spread is None else pd.Series(spread, early.book.names),
        diagnostics={key: getattr(found, key) for key in ("error", "steps", "draws", "settled")},
        warnings=tuple(notes),
        archive=result.archive,
    )


def _of_one_book(job: Job) -> Job:
    if job.portfolio.books is not None:
        raise InputError(
            f"{job.place('portfolio')}: one book is optimised at a time. Give `holdings`."
        )
    return job


def _question(job: Job, keys: OptimiseKeys, preferred: Sequence[str]) -> Question:
    known = {question.name: question for question in job.questions}
    if (name := keys.allocation or [*preferred, *known][0]) not in known:
        raise InputError(f"the job has no allocation {name!r}. {suggestion(name, known)}")
    if not known[name].is_euler:
        raise InputError(f"{name} is no risk measure's Euler allocation, so it has no gradient.")
    return known[name]


def _searched(
    run: Opened, weights: Weights, main: Allocation, seed: int, options: RunOptions
) -> tuple[Search, RiskModel, Optimum]:
    keys, seed = weights.keys, int(stream(seed, "", "optimise").integers(2**62))
    unit = float(np.abs(main.contribution).sum() / (np.abs(weights.current).sum() or 1))
    unit = unit or weights.scale / 100
    risks = Risks(main, run.source(main), weights, seed)
    model, caps, drawn = risks.model(unit), [], main.error_kind == "simulation"
    for own in run.result.allocations.values() if keys.objective != "budget" else ():
        if own.additions.limits and own.question.is_euler:
            other = risks if own.name == main.name else Risks(own, run.source(own), weights, seed)
            caps += other.caps(model if other is risks else other.model(unit), unit)
            drawn |= own.error_kind == "simulation"
    programme = weights.programme(_profits(weights, risks.book.means), unit)
    programme.check()
    trading, start = keys.objective == "trade", weights.current
    search = Search(
        programme, None if trading else model, caps, tail=None if trading else risks.tail(unit)
    )
    if keys.objective == "budget":
        search.budgets = weights.budgets
        start = search.budgets / (np.linalg.norm(risks.book.loadings, axis=0) + 1e-300)
        start /= start.sum()
    if (total := programme.total) and total.low * (total.coefficients @ start) > 0:
        start = start * total.low / (total.coefficients @ start)
    most = max(min(_MOST_DRAWS, _MOST_VALUES // len(weights.held)), _FIRST_DRAWS) * drawn
    options.progress.say("optimising", f"{len(start):,} weights")
    tolerance = keys.tolerance or _TOLERANCES[keys.objective]
    return search, model, search.run(start, tolerance, _FIRST_DRAWS, most, seed)


def _profits(weights: Weights, means: Floats) -> Floats:
    """Per unit of size: from the holdings' expected profits, or else the mean and any premium."""
    book = weights.book
    found = [getattr(x, "premium", 0.0) or 0.0 for x in book.positions] - means
    if not book.expected_profits:
        return found
    stated = np.array([book.expected_profits.get(name, 0.0) for name in book.names])
    return np.divide(stated, weights.held, np.zeros(len(stated)), where=weights.held != 0)


def _under_refits(
    search: Search, model: RiskModel, found: Optimum, weights: Weights, pair: Pair
) -> Floats | None:
    """Each size's spread, when the refits' marginal risks take the place of the fit's."""
    if len(pair.refits) < 4 or not pair.refits[3].usable or not len(model.curvature):
        return None
    places = {name: k for k, name in enumerate(pair.books[1].solved.names)}
    rows = [places.get(name, -1) for name in weights.book.names]
    marginals = np.array([x.picked(rows).values for x in pair.refits[3].estimates.values()])
    count = _MOST_REFITS // (5 if len(found.weights) > _MANY else 1)
    moved = [
        search.moved_by(found.weights, model, x)
        for x in (marginals - marginals.mean(axis=0))[:count]
    ]
    return np.sqrt(np.mean((weights.spans @ (moved - found.weights).T) ** 2, axis=1))


def _warnings(weights: Weights, found: Optimum, after: Allocation) -> Iterator[str]:
    keys = weights.keys
    if not found.settled:
        yield (
            f"The weights still moved by {found.error:.1%} after {found.steps} steps, so they may "
            "be off by more. The risk after is that of the weights as they are."
        )
    elif found.error > 2 * (keys.tolerance or _TOLERANCES[keys.objective]):
        yield f"After {found.draws:,} draws, the weights' simulation error is {found.error:.1%}."
    if keys.objective == "budget" and (missed := _off_budget(weights, after)):
        yield (
            f"{name_list(missed)}: these miss their budgets. A constraint may hold them, or no "
            "size gives them that share, as with a close hedge or a loss that moves in steps."
        )


def _off_budget(weights: Weights, after: Allocation) -> Sequence[str]:
    whole = after.question.by != weights.by
    if whole and after.question.by:
        return []
    frame = (after.by(weights.by) if whole else after.to_frame()).reindex(weights.names)
    if weights.by and not weights.free[weights.book.risky_rows].all():
        return []
    wanted = weights.budgets * (frame["contribution"] / weights.budgets).median()
    allowed = _OFF_BUDGET * np.abs(wanted) + 5 * frame["se"].fillna(0)
    return frame.index[np.abs(frame["contribution"] - wanted) > allowed].tolist()
