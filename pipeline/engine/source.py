"""Where the assets' losses come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...data.archive.model import model_digest
from ...data.rows import Rows
from ...models.model import Model


@dataclass(frozen=True)
class Source:
    """A model, or scenarios. A fit of a history may have both, for method `fhs`.

    `identity` must change whenever the model does.
    """

    model: Model | None
    scenarios: Rows | None
    identity: Mapping[str, Any]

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
