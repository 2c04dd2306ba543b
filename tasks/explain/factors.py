"""A risk split over factors: each one's exposure, times its mean loss in the crisis event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.combinations import weight_matrix
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.measures.risk import RiskMeasure
from ...models.measures.standalone import risk_of
from ...models.model import Model
from ...models.positions import Position
from ..estimate import Estimate

SPECIFIC = "specific"
_COMPONENTS, _DENSE = 3, 200
_COLLINEAR = 1e-5  # the least eigenvalue of the factors' correlations


class FactorShares(NamedTuple):
    """The last is the specific part, which has no exposure."""

    labels: Sequence[str]
    exposure: Floats
    contribution: Floats
    se: Floats


@dataclass(frozen=True)
class Factors:
    """The factors' losses are the assets' times `readers`. Both arrays are by asset and factor."""

    labels: tuple[str, ...]
    assets: tuple[str, ...]
    loadings: Floats
    readers: Floats

    @staticmethod
    def of_loadings(labels: Sequence[str], assets: Sequence[str], loadings: Floats) -> "Factors":
        """Factors with these loadings, whose losses come from a regression across the assets."""
        check_distinct(labels, loadings.T @ loadings)
        sizes = np.linalg.norm(loadings, axis=0)
        readers = np.linalg.pinv(loadings / sizes).T / sizes
        return Factors(tuple(labels), tuple(assets), loadings, readers)

    @staticmethod
    def of_columns(labels: Sequence[str], assets: Sequence[str], covariance: Floats) -> "Factors":
        """Factors that are among the assets, each of which is regressed on them."""
        places = [assets.index(label) for label in labels]
        own = covariance[np.ix_(places, places)]
        check_distinct(labels, own)
        readers = np.equal.outer(range(len(assets)), places).astype(float)
        loadings = np.linalg.solve(own, covariance[places]).T
        return Factors(tuple(labels), tuple(assets), loadings, readers)

    @staticmethod
    def principal(assets: Sequence[str], covariance: Floats, *, scaled: bool) -> "Factors":
        """The leading components, of the correlations if `scaled`. Loadings have mean size 1."""
        count, size = min(_COMPONENTS, len(assets) - 1), len(assets)
        units = np.sqrt(np.diag(covariance)) if scaled else np.ones(size)
        matrix = covariance / np.outer(units, units)
        if size > _DENSE:
            from scipy.sparse.linalg import eigsh  # slow to import

            values, vectors = eigsh(matrix, count, v0=np.cos(np.arange(size)) + 1)
        else:
            values, vectors = np.linalg.eigh(matrix)
        order = [k for k in np.argsort(-values)[:count] if values[k] > 1e-10 * values.max()]
        vectors = vectors[:, order]
        sizes = np.abs(vectors * units[:, None]).mean(axis=0)
        sizes *= np.where(vectors.sum(axis=0) + 1e-9 * vectors[0] < 0, -1, 1)
        labels = tuple(f"PC{k + 1}" for k in range(len(order)))
        loadings, readers = vectors * units[:, None] / sizes, vectors / units[:, None] * sizes
        return Factors(labels, tuple(assets), loadings, readers)

    def unseen(self, holdings: Holdings) -> list[str]:
        """The assets whose mean loss `split` needs, and no linear position shows."""
        held = [position for position in holdings.risky.positions if position.size]
        curved = {p.asset for p in held if not p.linear}
        pairs = zip(self.assets, np.abs(self.readers).sum(axis=1) > 0, strict=True)
        shown = {p.asset for p in held if p.linear}
        return [asset for asset, read in pairs if (read or asset in curved) and asset not in shown]

    def split(self, holdings: Holdings, estimate: Estimate, marginal: Estimate) -> FactorShares:
        """Split the holdings' contributions, given each position's per unit of size.

        A position on one asset that is not linear has the exposure that would give its own full
        loss in the event, within the range of its slopes. One on several has its deltas.
        """
        values, units = (
            x.values + np.vstack([0 * x.values, x.floor, x.deviations])
            for x in (estimate, marginal)
        )
        places = {asset: place for place, asset in enumerate(self.assets)}
        means, exposures = np.zeros((2, len(values), len(self.assets)))
        for row in (row for row in holdings.risky_rows if np.isfinite(marginal.values[row])):
            if (position := holdings.positions[row]).linear and position.asset in places:
                means[:, places[position.asset]] = units[:, row]
        for row in (row for row in holdings.risky_rows if holdings.positions[row].size):
            position = holdings.positions[row]
            for factor, exposure in zip(position.factors, position.deltas, strict=True):
                if (at := places.get(factor)) is not None:
                    if not position.linear and len(position.factors) == 1:
                        exposure = _exposure(position, values[:, row], means[:, at])
                    exposures[:, at] += exposure
        exposures = exposures @ self.loadings
        parts = exposures * (means @ self.readers)
        parts = np.column_stack([parts, values.sum(axis=1) - parts.sum(axis=1)])
        errors = np.linalg.norm(parts - parts[0], axis=0)
        errors = errors if estimate.identified else errors * np.nan
        return FactorShares((*self.labels, SPECIFIC), np.r_[exposures[0], np.nan], parts[0], errors)


def covariance_of(model: Model, assets: Sequence[str]) -> Floats:
    """The assets' covariance, from the margins' variances and the copula's correlations.

    It is exact for a normal or t law.
    """
    model = model.select(assets)
    heavy = [asset for asset, margin in model.margins.items() if min(margin.tail_indices) <= 2]
    if heavy:
        raise InputError(f"the loss of {name_list(heavy)} has no variance to regress.")
    deviations = [
        np.sqrt(known) if (known := x.known_variance) else risk_of(x, 1, RiskMeasure.of("std"))
        for x in model.margins.values()
    ]
    matrix = model.copula.score_correlation(len(deviations)) * np.outer(deviations, deviations)
    if not model.combinations:
        return matrix
    weights = weight_matrix(model.factors.assets, assets, model.combinations)
    return weights.T @ matrix @ weights


def check_distinct(labels: Sequence[str], products: Floats) -> None:
    """Refuse factors of which one is a combination of the others, given their product matrix."""
    if SPECIFIC in labels:
        raise InputError(f"{SPECIFIC!r} is the name of what the factors leave. Rename that factor.")
    sizes = np.sqrt(np.diag(products))
    if not sizes.all():
        flat = name_list([labels[k] for k in np.flatnonzero(sizes == 0).tolist()])
        raise InputError(f"the factor {flat} is constant, or no asset loads on it. Remove it.")
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    if values[0] < _COLLINEAR:
        involved = np.abs(vectors[:, 0]) > 0.05 * np.abs(vectors[:, 0]).max()
        names = name_list([labels[k] for k in np.flatnonzero(involved).tolist()])
        raise InputError(
            f"the factors {names} are "
            "collinear: one is a combination of the others, so their contributions cannot be told "
            "apart. Remove one."
        )


def marginal_rows(holdings: Holdings, marginal: Estimate) -> dict[str, int]:
    """By asset: the place of an outright position whose marginal risk is known."""
    rows = (row for row in holdings.risky_rows if np.isfinite(marginal.values[row]))
    return {p.asset: row for row in rows if (p := holdings.positions[row]).outright}


def _exposure(position: Position, losses: Floats, means: Floats) -> Floats:
    reach = max(1.0, 3 * abs(means[0]))
    grid = np.unique(np.r_[np.linspace(-reach, reach, 41), position.kinks].round(9))
    slopes = np.diff(position.loss(grid)) / np.diff(grid)
    ratios = np.divide(
        losses, means, np.full(len(means), position.delta_exposure), where=means != 0
    )
    return ratios.clip(slopes.min(), slopes.max())
