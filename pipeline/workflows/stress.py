"""A job's stress tests, and the worst past periods for its book."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.market.basis import Basis
from ...data.market.history import History
from ...models.arrays import Floats
from ...models.blending import model_of
from ...models.combinations import factors_behind
from ...models.errors import InputError, blamed_on, name_list
from ...models.holdings import Holdings
from ...models.margins import Constant
from ...models.model import Model
from ...models.positions import Layer
from ...models.positions.loan import MIXING
from ...models.positions.risk_classes import RATES, SPREADS, VOLATILITY
from ...models.trees import ASSEMBLED
from ...tasks.estimate import Estimate
from ...tasks.explain.factors import covariance_of
from ...tasks.explain.shocks import losses_given_shocks
from ...tasks.streams import stream
from ..engine.workspace import Workspace
from ..fitting.historical import past_of
from ..job.job import Job
from ..results.stress import Stress, losses_of
from .inputs import Inputs
from .replay import (
    Replay,
    column_named,
    replayed,
    unseen_findings,
    with_stressed_risks,
    worst_days,
)

_OFF_THE_MODEL = 1e-7  # a shock's probability


@dataclass(frozen=True)
class Stresses:
    """A job's stress tests, with what needs no model worked out."""

    job: Job
    inputs: Inputs
    replays: Mapping[str, Replay]
    shocks: Mapping[str, Mapping[str, float]]  # returns, by asset
    worst_days: Sequence[Mapping[str, Any]]
    doubts: Sequence[str]  # about the data of those days

    @staticmethod
    def of(job: Job, inputs: Inputs, history: History | None) -> "Stresses":
        """Read the job's stress tests, and refuse any that the whole `history` cannot serve."""
        replays, shocks = {}, {}
        past = history and past_of(history, log=inputs.log)
        for name, table in job.stress.items():
            with job.blamed("stress", name):
                if history and past and not table.shocks:
                    replays[name] = replayed(table, history, past, inputs, _tail_of(job))
                else:
                    _check_shockable(inputs, table.others == "still")
                    shocks[name] = _shocks(table.shocks or {}, inputs)
        worst = worst_days(history, past, inputs.holdings) if history and past else []
        doubts = unseen_findings(history, [day["date"] for day in worst], inputs) if history else []
        return Stresses(job, inputs, replays, shocks, worst, doubts)

    def run(self, model: Model | None, workspace: Workspace) -> tuple[dict[str, Stress], list[str]]:
        """Run each stress test as a task. Returns them by name, and their warnings."""
        job, calls = self.job, []
        # A task gets only what it needs, as a job may hold whole tables.
        book = self.inputs.holdings, self.inputs.basis, job.seed
        questions = [q for q in job.questions if q.is_euler and q.measure.name in ("var", "es")]
        for name in job.stress:
            if name in self.replays:
                calls.append((with_stressed_risks, self.replays[name], questions, *book))
                continue
            if job.stress[name].others == "still":
                calls.append((_others_still, self.shocks[name], *book[:2]))
                continue
            assert model is not None
            if self.inputs.holdings.loans:
                calls.append((_loans_under, self.shocks[name], model, *book[:2]))
                continue
            universe, held = self.inputs.universe, self.inputs.holdings.risky.positions
            needed = {x for position in held if position.size for x in position.factors}
            needed |= self.shocks[name].keys()
            own = {asset: x for asset, x in model.combinations.items() if asset in needed}
            part = model_of(model.factors, factors_behind(needed, own))
            part = replace(part, combinations=own) if own else part
            plain = {*universe.levels, *_volatilities(universe.risk_classes)}
            logs = self.inputs.log & np.isin(part.assets, list(set(model.assets) - plain))
            calls.append(
                (_under_shocks, job.place("stress", name), self.shocks[name], part, logs, *book)
            )
        found = dict(zip(job.stress, workspace.map("stress tests", calls), strict=True))
        warnings = [f"Stress {name}: {text}" for name, (_, own) in found.items() for text in own]
        warnings += [f"Among the worst past days: {text}" for text in self.doubts]
        return {name: stress for name, (stress, _) in found.items()}, warnings


def _volatilities(classes: Mapping[str, str]) -> list[str]:
    """The implied volatilities, whose returns are never logarithms."""
    return [factor for factor, own in classes.items() if own == VOLATILITY]


def _tail_of(job: Job) -> float:
    """The probability beyond the level of the job's first ES, or of ES 97.5%."""
    return next((float(q.tails[0]) for q in job.questions if q.measure.name == "es"), 0.025)


def _check_shockable(inputs: Inputs, still: bool) -> None:
    model, covers = inputs.source, (x for x in inputs.holdings.positions if isinstance(x, Layer))
    summed = isinstance(model, Model) and model.copula.construction == ASSEMBLED
    if (summed and not still) or any(cover.needs_events for cover in covers):
        raise InputError(
            "shocks cannot go with a tree, lines that share events, or a cover on each event. "
            "Condition on the line's loss with an `event` under [allocate] instead."
        )


def _shocks(stated: Mapping[str, float], inputs: Inputs) -> dict[str, float]:
    universe, shocks = inputs.universe, {}
    for name, move in stated.items():
        if name in universe.curves and name not in universe.assets:  # a parallel shift
            shocks = dict.fromkeys(universe.curves[name]["factors"], move) | shocks
            continue
        asset = column_named(name, [x for x in universe.assets if x != MIXING], universe.lacking)
        if (
            move < -1
            and isinstance(inputs.source, History)
            and universe.prices.get(asset)
            and asset not in universe.levels
        ):
            raise InputError(f"{asset} cannot return {move:g}. Give a fall of 20% as -0.2.")
        shocks[asset] = move
    return shocks


def _others_still(
    shocks: Mapping[str, float], holdings: Holdings, basis: Basis
) -> tuple[Stress, list[str]]:
    details = {"shocks": dict(shocks), "others": "still", "draws": 0}
    estimate = Estimate.certain(_still_losses(shocks, holdings))
    return _shocked(details, estimate, holdings, basis), []


def _still_losses(shocks: Mapping[str, float], holdings: Holdings) -> Floats:
    """The positions' losses if only those factors move."""
    if holdings.loans:
        return holdings.loans.losses_at(shocks)
    factors = list(holdings.net_exposures)
    return holdings.losses_at(factors, -np.array([[shocks.get(x, 0.0) for x in factors]]))[0] + 0.0


def _shocked(
    details: dict[str, Any], estimate: Estimate, holdings: Holdings, basis: Basis
) -> Stress:
    """The stress test of `details`' shocks. Conditional ones get the total of still ones too."""
    shocks = details["shocks"]
    if "others" not in details:
        details = details | {"others": "conditional"}
        if not basis.insurer:  # whose other lines would have no claims at all
            details["still_total"] = float(_still_losses(shocks, holdings).sum())
    in_points = {x for x in shocks if holdings.factor_classes.get(x) in (RATES, SPREADS)}
    unit = " sd" * bool(holdings.loans)
    moves = [
        f"{x} {100 * y:+g} bp" if x in in_points else f"{x} {y:+g}{unit}" for x, y in shocks.items()
    ]
    title = name_list(moves, 4)
    return Stress(title=title, details=details, losses=losses_of(title, holdings, estimate, basis))


def _loans_under(
    shocks: Mapping[str, float], model: Model, holdings: Holdings, basis: Basis
) -> tuple[Stress, list[str]]:
    """Each loan's mean loss, given some sectors' factors in standard deviations."""
    assert holdings.loans is not None
    places = model.indices([*holdings.loans.sectors, *shocks])
    correlation = model.copula.score_correlation(len(model.assets))[np.ix_(places, places)]
    given = correlation[-len(shocks) :, -len(shocks) :]
    if not np.allclose(
        given @ np.linalg.pinv(given, 1e-10) @ [*shocks.values()], [*shocks.values()]
    ):
        raise InputError("some of these sectors move as one, so the shocks conflict. Remove one.")
    means = holdings.loans.losses_given(correlation, shocks)
    return _shocked(
        {"shocks": dict(shocks), "draws": 0}, Estimate.certain(means), holdings, basis
    ), []


def _under_shocks(
    place: str,
    shocks: Mapping[str, float],
    model: Model,
    logs: np.ndarray,
    holdings: Holdings,
    basis: Basis,
    seed: int,
) -> tuple[Stress, list[str]]:
    given = {asset: -move for asset, move in shocks.items()}
    with blamed_on(place):
        estimate, totals = losses_given_shocks(
            model, holdings, given, logs, stream(seed, "", "shocks")
        )
    details: dict[str, Any] = {"shocks": dict(shocks), "draws": len(totals)}
    details |= {"range": np.quantile(totals, [0.05, 0.95]).tolist()} if len(totals) else {}
    warnings = list(_shock_warnings(given, model)) if len(totals) else []
    return _shocked(details, estimate, holdings, basis), warnings


def _shock_warnings(given: Mapping[str, float], model: Model) -> Iterator[str]:
    margins = {a: margin for a, margin in model.margins.items() if not isinstance(margin, Constant)}
    logits = {a: margins[a].logit(np.array(loss)) for a, loss in given.items() if a in margins}
    for asset in (x for x in given if x in model.combinations):  # with its largest part's tail
        parts = model.combinations[asset]
        *own, whole = np.sqrt(np.diag(covariance_of(model, [*parts, asset])))
        size, factor = max(zip(own, parts, strict=True), key=lambda x: abs(x[0] * parts[x[1]]))
        if whole > 0:
            loss = given[asset] * np.sign(parts[factor]) * size / whole
            logits[asset] = margins[factor].logit(np.array(loss))
    if far := [asset for asset, logit in logits.items() if abs(logit) > -np.log(_OFF_THE_MODEL)]:
        yield (
            f"The model gives the shock to {name_list(far)} under one chance in ten million in one "
            "period, so the other assets' losses are an extrapolation."
        )
    if heavy := [a for a, x in margins.items() if a not in given and min(x.tail_indices) <= 2]:
        yield f"The loss of {name_list(heavy)} has no variance, so se may be too small."
