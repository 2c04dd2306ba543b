"""Where a model fitted to losses does not describe them."""

import math

from xarray import Dataset

from ...models.portfolio import Portfolio
from ..results.fit_tables import asset_table

_KOLMOGOROV_1_PERCENT = 1.63
_OTHERWISE = "Try other families{}, or use the rows as they are, as `scenarios`."


def loss_warnings(diagnostics: Dataset, portfolio: Portfolio) -> list[str]:
    """Warnings about the margins of the assets held, and about the copula."""
    held = asset_table(diagnostics).loc[list(portfolio.assets)][portfolio.exposures != 0]
    attributes, warnings = diagnostics.attrs, []
    for asset, fit in held.to_dict("index").items():
        otherwise = _OTHERWISE.format("" if fit["family"] == "spliced" else ", such as 'spliced'")
        if fit["family"] == "constant":
            warnings.append(
                f"{asset}: the loss never changes, so the position is treated as riskless."
            )
        if fit["kolmogorov"] * math.sqrt(fit["observations"]) > _KOLMOGOROV_1_PERCENT:
            warnings.append(
                f"{asset}: the {fit['family']} margin fits poorly. Its distribution function is up "
                f"to {fit['kolmogorov']:.1%} away from the data's. {otherwise}"
            )
        if fit.get("censored"):
            warnings.append(
                f"{asset}: {fit['censored']:,} losses are censored, so its margin is that of the "
                "loss before any limit. To apply one, hold it as a layer."
            )
        if fit["tail_p_value"] < 0.005:
            warnings.append(
                f"{asset}: the {fit['family']} margin misses the tail. Its 99% quantile is "
                f"{fit['fitted_q99']:.4g}, and the data's is {fit['observed_q99']:.4g}. "
                f"{otherwise}"
            )
    tied = held[(held["tied"] > 0.2) & (held["family"] != "constant")]
    if len(tied):
        names = ", ".join(f"{asset} ({share:.0%})" for asset, share in tied["tied"].items())
        hint = "" if "censored" in held else " Give any policy limit as `censored` under [data]."
        warnings.append(
            f"{names}: many losses are tied. They are fitted as exact values, so rounding is not "
            f"modelled.{hint}"
        )
    if "worst_pair" not in attributes:
        return warnings
    pair, complete = attributes["worst_pair"], attributes["complete_rows"]
    if complete < attributes["rows"]:
        warnings.append(
            f"Only {complete} of the {attributes['rows']} rows have no gaps, and the copula was "
            "fitted to those."
        )
    noise = math.sqrt(1 / complete + 1e-4) * math.sqrt(6 + 4 * math.log(len(diagnostics["asset"])))
    if abs(pair["observed"] - pair["fitted"]) > noise + 0.02:
        warnings.append(
            f"The copula fits poorly: the rank correlation of {' and '.join(pair['assets'])} is "
            f"{pair['observed']:.2f} in the data, but {pair['fitted']:.2f} in the model. "
            f"{_OTHERWISE.format('')}"
        )
    return warnings
