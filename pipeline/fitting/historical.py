"""Filtered historical simulation: the fit's own residuals, by row, at today's volatilities."""

from collections.abc import Collection

import numpy as np
from xarray import Dataset

from ...data.market.history import History
from ...data.scenarios.rows import Rows
from ...models.errors import name_list
from ...models.model import Model
from ...tasks.fit.filtering import completed, historical_losses
from .histories import filter_of


def historical_rows(
    history: History, model: Model, diagnostics: Dataset, held: Collection[str]
) -> Rows:
    """The scenarios of every asset, with a warning about the held ones that lack some rows."""
    fit = filter_of(model, diagnostics)
    found = fit.residuals(history.returns, history.spans, None)
    found = found[:, np.isfinite(found).any(axis=0)]
    scales = fit.scales(history.part(periods=slice(0)))[:, 0]
    losses = model.combine(historical_losses(fit.centres, completed(found), scales))
    lacking = [
        f"{asset} ({count})"
        for asset, count in zip(history.assets, np.isnan(found).sum(axis=1), strict=True)
        if count and asset in held
    ]
    warning = (
        f"{name_list(lacking, 30)}: so many of the {found.shape[1]:,} rows are missing. For method "
        "'fhs' they were filled in from the market's residual and the asset's own other rows."
    )
    return Rows("the residuals", history.assets, "", losses, warnings=(warning,) if lacking else ())
