"""What an optimiser proposes to hold, and the risk before and after."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.holdings.resizing import CHANGE
from ...models.arrays import Floats
from ...models.holdings import Holdings
from .allocation import Allocation
from .change import Change, WhatIf
from .tabular import INTERNAL, ByPosition


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimised(ByPosition):
    """New sizes for a job's positions, with their risk on draws that the search did not use.

    Attributes
    ----------
    objective : str
        "budget", "least" or "trade".
    whatif : WhatIf
        What the trades do to each of the job's allocations and limits.
    diagnostics : dict
        The weights' relative simulation `error`, the `steps`, the last one's `draws`, and whether
        they `settled`.
    warnings : tuple of str
        Of the run, of the search, and of the new book's risks.
    archive : path or None
        The run of today's book.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> from riskalloc.pipeline import optimise
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 1)})
    >>> job = {"model": model, "allocate": {"es": {"measure": "es", "level": 0.975}}}
    >>> optimise(job).trades.round(3).tolist()
    [-0.5, 0.5]
    """

    objective: str
    whatif: WhatIf = field(repr=False)
    diagnostics: Mapping[str, Any]
    warnings: tuple[str, ...]
    archive: Path | str | None
    change: Change = field(repr=False, metadata=INTERNAL)
    size_changes: pd.Series = field(repr=False, metadata=INTERNAL)
    size_errors: pd.Series | None = field(repr=False, metadata=INTERNAL)

    @property
    def before(self) -> Allocation:
        """The allocation of today's book."""
        return self.change.before

    @property
    def after(self) -> Allocation:
        """The allocation of the new book."""
        return self.change.after

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self.after.book.names

    @property
    def exposure(self) -> Floats:
        """The new exposures, before any benchmark is taken off. A cover's is its share."""
        return _exposures(self.after.book)

    @property
    def trades(self) -> Floats:
        """The change in each exposure."""
        return self.exposure - _exposures(self.before.book)

    @property
    def estimation_se(self) -> Floats | None:
        """With refits: how far each new exposure moves under them."""
        if self.size_errors is None:
            return None
        errors = self.size_errors.reindex(self.positions, fill_value=0).to_numpy()
        return np.abs(_exposures(self.after.book.resized(errors), active=True))

    def to_frame(self) -> pd.DataFrame:
        """A row for each position. `whatif` reads it as trades, by its column `size_change`."""
        columns = {"exposure_before": self.exposure - self.trades, "exposure": self.exposure}
        columns["trade"] = self.trades
        if self.estimation_se is not None:
            columns["estimation_se"] = self.estimation_se
        frame = pd.DataFrame(columns, pd.Index(self.positions, name="position"))
        return frame.assign(**{CHANGE: self.size_changes.reindex(frame.index, fill_value=0)})

    def to_dict(self) -> dict[str, Any]:
        """The result as `optimise --json` prints it."""
        content: dict[str, Any] = {"objective": self.objective, "positions": list(self.positions)}
        content |= {"exposure": self.exposure.tolist(), "trades": self.trades.tolist()}
        if self.estimation_se is not None:
            content["estimation_se"] = self.estimation_se.tolist()
        content |= {"before": self.before.to_dict(), "after": self.after.to_dict()}
        content["diagnostics"] = dict(self.diagnostics)
        return {"optimised": content, "warnings": list(self.warnings)}


def _exposures(book: Holdings, *, active: bool = False) -> Floats:
    covers = [position.kind == "layer" for position in book.positions]
    taken = [0 if active else book.benchmark.get(name, 0.0) for name in book.names]
    return np.where(covers, book.sizes, book.exposures) + taken
