"""A model and its fit as tables, with a row for each asset."""

from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data.archive.schema import TAIL_ARRAYS
from ...models.margins import Margin
from ...models.margins.empirical import Discrete
from ...models.model import Model


def asset_table(diagnostics: xarray.Dataset) -> pd.DataFrame:
    """The diagnostics that belong to single assets."""
    columns = {
        k: x.values.tolist() for k, x in diagnostics.variables.items() if x.dims == ("asset",)
    }
    return pd.DataFrame(columns).set_index("asset")


def margin_table(model: Model) -> pd.DataFrame:
    """The families and parameters of a model that was stated."""
    margins = {asset: _in_brief(margin) for asset, margin in model.margins.items()}
    return pd.json_normalize(list(margins.values()), sep=" ").set_axis(
        pd.Index(list(margins), name="asset")
    )


def _in_brief(margin: Margin) -> dict[str, Any]:
    """A margin's table, with only the mean in place of a file's contents."""
    table = margin.to_table()
    if any(isinstance(part, Discrete) for part in margin.parts):
        return {"family": table["family"], "mean": margin.mean}
    return table


def tail_table(diagnostics: xarray.Dataset) -> pd.DataFrame | None:
    """By asset and level, the fitted quantile against the data. Only a fit to losses has one."""
    if TAIL_ARRAYS[0] not in diagnostics:
        return None
    frame = diagnostics[list(TAIL_ARRAYS)].to_dataframe().rename_axis(["asset", "level"])
    expected = np.outer(diagnostics["observations"].values, 1 - diagnostics["tail_level"].values)
    frame = frame.assign(expected_above=expected.ravel())
    return frame.loc[frame["fitted_quantile"].notna() & (frame["fitted_quantile"] != 0)]
