"""The model of a past window as a whole, for stressed VaR and ES."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.market.history import History
from ...models.margins import Constant
from ...models.measures.risk import RiskMeasure
from ...models.measures.standalone import risk_of
from ...models.model import Model
from ..engine.workspace import in_memory
from ..job.fit_tables import HistoryFit
from .static import fit_static


def window_model(window: History) -> Model:
    """The static model, with no mean, and with each asset's volatility over the whole window.

    The fit's own forecast is for the period after it, by when a crisis may have passed.
    """
    with in_memory() as workspace:
        model, _ = fit_static(window, HistoryFit(model="static", min_history=30), workspace)
    margins: dict[str, Any] = dict(model.margins)
    for (asset, margin), returns in zip(margins.items(), window.returns, strict=True):
        if not isinstance(margin, Constant):
            scale = np.sqrt(np.mean(returns**2)) / risk_of(margin, 1, RiskMeasure.of("std"))
            moved = {"loc": (margin.loc - margin.mean) * scale, "scale": margin.scale * scale}
            margins[asset] = replace(margin, **moved)
    return Model(margins, model.copula)
