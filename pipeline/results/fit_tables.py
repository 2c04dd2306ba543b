"""A model and its fit as tables, with a row for each asset."""

import pandas as pd
import xarray

from ...models.model import Model


def asset_table(diagnostics: xarray.Dataset) -> pd.DataFrame:
    """The diagnostics that belong to single assets."""
    columns = {
        k: x.values.tolist() for k, x in diagnostics.variables.items() if x.dims == ("asset",)
    }
    return pd.DataFrame(columns).set_index("asset")


def margin_table(model: Model) -> pd.DataFrame:
    """The families and parameters of a model that was stated."""
    margins = {asset: margin.to_table() for asset, margin in model.margins.items()}
    return pd.DataFrame.from_dict(margins, orient="index").rename_axis("asset")
