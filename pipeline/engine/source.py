"""Where the assets' losses come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...data.archive.model import model_digest
from ...data.scenarios.rows import Rows
from ...models.errors import InputError
from ...models.model import Model
from ...tasks.question import Question
from ...tasks.simulate.historical_paths import HistoricalPaths


@dataclass(frozen=True)
class Source:
    """A model, or scenarios. A fit of a history may have both, for method `fhs`.

    `identity` must change whenever the model does.
    """

    model: Model | None
    scenarios: Rows | None
    identity: Mapping[str, Any]
    filtered_by: Model | None = None  # the fit whose residuals the scenarios are, if not `model`

    @staticmethod
    def of(source: Model | Rows) -> "Source":
        """A stated model, or the user's scenarios."""
        if isinstance(source, Rows):
            return Source(None, source, {})
        return Source(source, None, {"model_digest": model_digest(source)})

    @property
    def assets(self) -> tuple[str, ...]:
        """All of them, held or not."""
        source = self.model or self.scenarios
        return source.assets if source else ()

    def historical_paths(self, question: Question, seed: int) -> HistoricalPaths:
        """Those of `fhs` over the question's horizon."""
        rows, model = self.scenarios, self.model or self.filtered_by
        if rows is None or model is None:
            raise InputError("rows alone have no paths, as `fhs` over several periods needs.")
        values = rows.whole()[:, [rows.assets.index(asset) for asset in model.assets]]
        return HistoricalPaths(values, model, question.horizon, seed, question.precision.draws)
