"""Each allocation split over risk classes, and over the job's factors or principal components."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...data.market.factors import read_loadings
from ...data.market.history import History
from ...models.arrays import Floats
from ...models.errors import InputError, blamed_on, name_list
from ...models.holdings import Holdings
from ...models.margins import Constant
from ...models.positions import Linear
from ...tasks.explain.factors import Factors, check_distinct, covariance_of
from ...tasks.explain.risk_classes import class_shares, earlier_stages
from ..engine.solver import prepare, with_automatic_method
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..job.allocation_table import HISTORICAL
from ..job.job import Job
from ..results.allocation import Allocation
from .inputs import Inputs

_ALIKE = 0.02  # the least eigenvalue of the factors' correlations, below which they raise a warning


@dataclass(frozen=True)
class FactorChoice:
    """What the job says of factors, checked as far as it can be with no model."""

    place: str  # of the job's key
    columns: Sequence[str]  # the assets that stand for them
    levels: Sequence[str]
    seed: int
    stated: Factors | None = None  # by loadings
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(job: Job, inputs: Inputs) -> "FactorChoice":
        """The job's choice, with any loadings read."""
        given, levels = job.portfolio.loadings, inputs.universe.levels
        place = job.place("portfolio", "factors" if given is None else "loadings")
        if given is None:
            with blamed_on(place):
                notes = tuple(_history_warnings(inputs))
            return FactorChoice(place, inputs.factors, levels, job.seed, None, notes)
        reading = replace(job.portfolio.reading(), sheet=None)
        table = read_loadings(job.located(given), reading, inputs.universe.assets)
        with blamed_on(place):
            stated = Factors.of_loadings(list(table), list(table.index), table.to_numpy())
        return FactorChoice(place, (), levels, job.seed, stated, tuple(reading.notes))

    def warnings(self, holdings: Holdings) -> tuple[str, ...]:
        """The warnings for that book."""
        lacking = sorted(holdings.held_assets - set(self.stated.assets)) if self.stated else []
        note = f"{name_list(lacking)}: held, but with no loadings, so all their risk is specific."
        return (*self.notes, *[note] * bool(lacking))

    def applied(
        self,
        allocations: Iterable[Allocation],
        source: Source,
        book: Holdings,
        workspace: Workspace,
    ) -> dict[str, Allocation]:
        """The allocations with their splits. Only factors that the job names can stop a run."""
        if book.loans:  # whose sectors are among its groups
            return {}
        named, found = bool(self.stated or self.columns), {}
        additive = [a for a in allocations if a.total is not None and not a.question.shortfall]
        wanted = [a for a in additive if not a.question.by and (named or a.question.is_euler)]
        with blamed_on(self.place) if named else suppress(InputError):
            factors = None
            if wanted:
                derive = self._regressed if named else self._principal
                factors = self.stated or derive(source, book)
            found = {a.name: self._split(a, factors, source, workspace) for a in wanted}
        for own in (a for a in additive if a.name not in found):
            with suppress(InputError):
                if own.question.is_euler or not own.question.by:
                    found[own.name] = self._split(own, None, source, workspace)
        return found

    def _regressed(self, source: Source, book: Holdings) -> Factors:
        needed = book.held_assets | set(self.columns)
        assets = [asset for asset in source.assets if asset in needed]
        return Factors.of_columns(self.columns, assets, _covariance(source, assets))

    def _principal(self, source: Source, book: Holdings) -> Factors | None:
        model, rows, held = source.model, source.scenarios, book.held_assets
        assets = [asset for asset in source.assets if asset in held]
        assets = [a for a in assets if not (model and isinstance(model.margins.get(a), Constant))]
        if len(prices := [asset for asset in assets if asset not in book.factor_classes]) > 1:
            assets, held = prices, set(prices)  # a component of several classes has no unit
        rough = model and not all(model.margins[x].smooth for x in model.margins.keys() & assets)
        if rough or any(position.kind == "layer" for position in book.positions):
            return None  # an insurer's lines have no market factors
        if len(assets) < 2 or (model is None and rows and rows.values is None):
            return None
        covariance = _covariance(source, assets)
        scaled = not held.isdisjoint(self.levels) and np.diag(covariance).all()
        return (
            Factors.principal(assets, covariance, scaled=bool(scaled)) if covariance.any() else None
        )

    def _split(
        self, allocation: Allocation, factors: Factors | None, source: Source, workspace: Workspace
    ) -> Allocation:
        """Add the splits. Losses that the allocation does not show are tracked in a further run."""
        holdings, question, main = allocation.book.risky, allocation.question, allocation.estimate
        unseen, stages = factors.unseen(holdings) if factors else [], earlier_stages(holdings)
        if not (unseen or stages or (question.by and holdings.factor_classes)):
            listed = allocation.holdings
            shares = factors and factors.split(listed, main, main.per_unit(listed.sizes))
            return allocation.adding(factors=shares)
        if question.method not in HISTORICAL:
            question = with_automatic_method(question, source)
        precision = replace(question.precision, total_only=bool(stages))
        question = replace(
            question, by="", standalone=False, group_standalone=False, precision=precision
        )
        marginals = (Linear(f"{asset} (marginal)", asset, 0.0) for asset in unseen)
        tracked = Holdings((*holdings.positions, *stages, *marginals))
        solver = prepare(source, tracked, question, self.seed, marginals=True)
        run = solver.solve(workspace=workspace)
        assert run.marginal is not None
        found, simulated = run.estimate, allocation.error_kind == "simulation"
        if stages or question.by != allocation.question.by:
            classes = class_shares(holdings, run.marginal)
            allocation = allocation.adding(
                classes=classes.anchored(main, found, simulated=simulated)
            )
        if factors is None:
            return allocation
        shares = factors.split(tracked, found, run.marginal)
        if gap := main.total - found.total:
            shares.contribution[-1] += gap
            shares.se[-1] += (main.total_error + found.total_error) * simulated
        return allocation.adding(factors=shares)


def _covariance(source: Source, assets: Sequence[str]) -> Floats:
    if source.model is not None:
        return covariance_of(source.model, assets)
    assert source.scenarios is not None
    columns = [source.assets.index(asset) for asset in assets]
    losses, chances = source.scenarios.whole()[:, columns], source.scenarios.chances
    return np.atleast_2d(np.cov(losses.T, aweights=chances))


def _history_warnings(inputs: Inputs) -> list[str]:
    """A fit would blur a factor that is a combination of others, so their returns are checked."""
    history, names = inputs.source, inputs.factors
    if not (names and isinstance(history, History)):
        return []
    returns = history.returns[[history.assets.index(name) for name in names]]
    returns = returns[:, np.isfinite(returns).all(axis=0)]
    if returns.shape[1] < 10 * len(names):
        return []
    check_distinct(names, np.atleast_2d(np.cov(returns)))
    warning = (
        f"The factors {name_list(names)} are nearly collinear. Their sum is sound, but its split "
        "among them is not. Remove one."
    )
    return [warning] * bool(np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(returns)))[0] < _ALIKE)
