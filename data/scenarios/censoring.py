"""Which losses are known only to have reached a limit."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, asset_suggestion


def limit_columns(stated: Mapping[str, float | str]) -> list[str]:
    """The columns that a job's `censored` names in place of a limit."""
    return list(dict.fromkeys(str(x) for x in stated.values() if math.isnan(_limit(x))))


def censored_losses(
    source: str,
    stated: Mapping[str, float | str],
    assets: Sequence[str],
    losses: Floats,
    columns: Mapping[str, Floats],
) -> np.ndarray:
    """A flag for each loss. A column holds 0 and 1, or else limits, of which none is 0 or less."""
    flags = np.zeros(losses.shape, bool)
    for asset, given in stated.items():
        if asset not in assets:
            hint = asset_suggestion(asset, assets)
            raise InputError(f"`censored` names {asset!r}, which is no risk in {source}. {hint}")
        at, limits = list(assets).index(asset), columns.get(str(given))
        if limits is None and not _limit(given) > 0:
            raise InputError(f"censored.{asset}: a limit must be above 0, not {given}.")
        if limits is not None and np.isin(np.nan_to_num(limits), (0, 1)).all():
            flags[:, at] = (limits == 1) & np.isfinite(losses[:, at])
        else:
            limits = np.array(_limit(given)) if limits is None else limits
            flags[:, at] = (limits > 0) & (losses[:, at] >= limits)
    return flags


def _limit(given: float | str) -> float:
    try:
        return float(given)
    except ValueError:
        return math.nan
