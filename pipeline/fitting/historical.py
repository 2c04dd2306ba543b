"""The rows of historical simulation: past returns, or a fit's residuals at today's volatilities."""

from collections.abc import Collection

import numpy as np
from xarray import Dataset

from ...data.market.history import History
from ...data.scenarios.rows import Rows
from ...models.errors import name_list
from ...models.model import Model
from ...models.positions.risk_classes import VOLATILITY
from ...tasks.explain.replay import Past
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


def past_of(history: History, *, log: bool) -> Past:
    """The history's returns. Those of an implied volatility are never logarithms."""
    volatilities = [factor for factor, own in history.classes.items() if own == VOLATILITY]
    return Past(
        history.returns,
        np.isin(history.assets, history.levels),
        log & ~np.isin(history.assets, volatilities),
        np.isin(history.assets, [*history.levels, *history.classes]),
    )


def past_rows(history: History, held: Collection[str], *, log: bool) -> Rows:
    """Each period's own losses, with a warning about the held assets that lack some."""
    past, every = past_of(history, log=log), slice(None)
    losses = past.losses(past.filled(every, np.ones(len(history.assets), bool), {}), running=False)
    counts = zip(history.assets, past.absent(every).sum(axis=1).tolist(), strict=True)
    lacking = [f"{asset} ({count})" for asset, count in counts if count and asset in held]
    warning = (
        f"{name_list(lacking, 30)}: these did not trade in so many of the {len(losses):,} periods. "
        "For method 'historical' a price took the mean return of the others, and a level stood."
    )
    notes = (warning,) * bool(lacking)
    return Rows("the past returns", history.assets, "", losses, warnings=notes, unfiltered=True)
