"""Where the assets' losses come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...data.archive.model import model_digest
from ...data.scenarios.rows import Rows
from ...models.errors import InputError
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.question import Question
from ...tasks.simulate.constructions import sampler_for, unit_sampler
from ...tasks.simulate.historical_paths import HistoricalPaths
from .lent import Lent
from .recent import Recent

_MANY_ASSETS = 1000  # beyond which a sampler's matrices are too large to keep many


@dataclass(frozen=True)
class Source:
    """A model, or scenarios. A fit of a history may have both, for method `fhs`.

    `identity` must change whenever the model does.
    """

    model: Model | None
    scenarios: Rows | None
    identity: Mapping[str, Any]
    filtered_by: Model | None = None  # the fit whose residuals the scenarios are, if not `model`
    rough: bool = False  # whether four digits are enough of its tables, as for a refit
    lent: Lent | None = None  # by the archive of an earlier run of the same model
    past: Rows | None = None  # a history's own returns, for method `historical`

    @staticmethod
    def of(source: Model | Rows) -> "Source":
        """A stated model, or the user's scenarios."""
        if isinstance(source, Rows):
            return Source(None, source, {})
        return Source(source, None, {"model_digest": model_digest(source)})

    @property
    def assets(self) -> tuple[str, ...]:
        """All of the source's assets, held or not."""
        source = self.model or self.scenarios
        return source.assets if source else ()

    def sampler(self, portfolio: Portfolio, lent: Lent | None = None) -> Any:
        """The sampler of a portfolio on its model. All books of the same factors share a table."""
        if portfolio.assembled:
            return sampler_for(portfolio)
        assets, lent = portfolio.assets, lent or self.lent
        made = "rough" if self.rough else "fine"
        units = self._tables.get(
            assets,
            lambda: unit_sampler(portfolio, (lent and lent.table(assets)) or made),
        )
        return sampler_for(portfolio, units)

    @cached_property
    def _tables(self) -> Recent:
        return Recent(16 if len(self.assets) <= _MANY_ASSETS else 2)

    def historical_paths(self, question: Question, seed: int) -> HistoricalPaths:
        """The paths of `fhs` over the question's horizon."""
        rows, model = self.scenarios, self.model or self.filtered_by
        if rows is None or model is None:
            raise InputError("rows alone have no paths, as `fhs` over several periods needs.")
        values = rows.whole()[:, [rows.assets.index(asset) for asset in model.assets]]
        return HistoricalPaths(values, model, question.horizon, seed, question.precision.draws)
