"""A stage is one step's work in the archive. Its key is a digest of all that fixes its draws."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from ...data.archive.memory import stage_in
from ...data.archive.names import digest
from ...data.archive.stages import Stage
from ...models.copulas import Copula
from ...models.dynamics import ONE_PERIOD, Horizon
from ...models.portfolio import Portfolio
from ...models.positions import JointFunction, Position
from ...models.positions.combined import as_held
from ...tasks.schedule import Slot
from .source import Source
from .workspace import Workspace

_KEPT_SAMPLES = 10_000


@dataclass(frozen=True)
class StageInputs:
    """What the tasks of a stage share. It is small: workers load the model from the archive."""

    stage: Stage
    portfolio_digest: str
    seed: int
    keep: int  # the stage's first draws that are stored
    allocation: str = ""
    horizon: Horizon = ONE_PERIOD
    source_digest: str = ""
    source: Source | None = None  # both are given if no task leaves this process
    portfolio: Portfolio | None = None
    positions: tuple[Position, ...] = ()  # if any has code, which no archive holds
    copula: Copula | None = None  # likewise

    def kept(self, slot: Slot) -> int:
        """How many of this batch's draws are stored."""
        return min(max(self.keep - slot.start, 0), slot.draws)

    def describe(self, portfolio: Portfolio, attributes: dict[str, Any]) -> None:
        """Say in the archive what the stage is for."""
        described = attributes | _span(self.horizon) | _positions(portfolio)
        self.stage.describe(portfolio.underlyings, portfolio.exposures, described, portfolio.loans)


@dataclass(frozen=True)
class Stages:
    """The stages of one call of `solve`."""

    source: Source
    seed: int
    workspace: Workspace

    def at(self, kind: str, *identity: Any) -> Stage:
        """The stage of that kind and identity."""
        return stage_in(self.workspace.archive, f"{kind}-{digest(*identity)}")

    def of_draws(
        self,
        kind: str,
        portfolio: Portfolio,
        settings: Any,
        allocation: str = "",
        usually_kept: int = _KEPT_SAMPLES,
    ) -> StageInputs:
        """A stage whose tasks draw from that portfolio."""
        horizon, lasting = portfolio.horizon, self.workspace.archive.lasting
        source = {key: x for key, x in self.source.identity.items() if key != "seed"}
        held = digest(
            source | _span(horizon) | _positions(portfolio),
            portfolio.assets,
            portfolio.exposures.tolist(),
        )
        usually_kept = usually_kept * len(portfolio.assets) // len(portfolio.columns)
        keep = usually_kept if self.workspace.keep_samples is None else self.workspace.keep_samples
        keep *= lasting
        stage = self.at(kind, held, self.seed, keep, allocation, settings)
        inputs = StageInputs(stage, held, self.seed, keep, allocation, horizon, digest(source))
        if not self.workspace.executor.remote:
            return replace(inputs, source=self.source, portfolio=portfolio)
        if self.source.model and (copula := self.source.model.copula).external:
            inputs = replace(inputs, copula=copula)
        coded = any(isinstance(as_held(x), JointFunction) for x in portfolio.positions)
        return replace(inputs, positions=portfolio.positions) if coded else inputs


def _span(horizon: Horizon) -> dict[str, Any]:
    return {} if horizon == ONE_PERIOD else {"horizon": asdict(horizon)}


def _positions(portfolio: Portfolio) -> dict[str, Any]:
    if portfolio.linear:
        return {}
    groups = {"groups": list(portfolio.groups)} if portfolio.groups else {}
    if portfolio.loans:
        return {"loans": portfolio.loans.identity, **groups}
    held = {"compounded": sorted(portfolio.compounded)} if portfolio.compounded else {}
    tables = [position.to_table() for position in portfolio.positions]
    return {"positions": tables, **groups, **held}
