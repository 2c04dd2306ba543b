"""Columns that go beside Euler contributions: gross and ceded, and the simpler ways to split."""

import numpy as np

from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate


def split_columns(
    holdings: Holdings,
    estimate: Estimate,
    standalone: Floats | None,
    covariance_shares: Floats | None,
    members: Floats | None,
) -> dict[str, Floats]:
    """By position, or by group if `members` has a column for each. So is `standalone`.

    The simpler splits come only with `covariance_shares`, which are NaN if there is no variance.
    """
    columns, ceded = {}, np.array([position.ceded for position in holdings.positions])
    if ceded.any() and estimate.additive:
        parts = np.eye(len(ceded)) if members is None else members
        for name, own in (("gross", ~ceded), ("ceded", ceded)):
            columns[name] = np.where(own, estimate.values, 0) @ parts
            columns[f"{name}_se"] = estimate.errors(parts * own[:, None])
    if covariance_shares is not None:
        shares = covariance_shares if members is None else covariance_shares @ members
        alone = np.full(len(shares), np.nan) if standalone is None else standalone
        whole = alone.sum() if np.isfinite(alone).all() else np.nan
        columns["proportional"] = estimate.total * alone / (whole or np.nan)
        columns["covariance"] = estimate.total * shares
    return columns
