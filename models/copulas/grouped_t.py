"""The grouped t copula, in which each group of assets has its own degrees of freedom."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from ..errors import InputError, asset_suggestion, blamed_on
from ..families import checked_number
from ..margins import StudentT
from .base import Copula
from .elliptical import GaussianCopula, upper_factor

_RAREST = 1e-300


@dataclass(frozen=True, eq=False)
class GroupedTCopula(Copula):
    """The copula of Nᵢ/√Vᵢ, where each V is χ²/df, and all are at the same quantile.

    Assets with the same `df` have a t copula. It is solved by `importance` or `mc`.

    Parameters
    ----------
    corr : matrix
        The normals' correlations, in the order of the margins, or as a DataFrame that names them.
    df : float or list of float, optional
        The degrees of freedom of each asset, or one number for all that are in no group.
    groups : list of dict, optional
        Each has the names of its "assets", and their "df".

    References
    ----------
    Daul, De Giorgi, Lindskog and McNeil (2003). Demarta and McNeil (2005), section 5.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> corr = [[1, 0.5, 0.2], [0.5, 1, 0.2], [0.2, 0.2, 1]]
    >>> copula = GroupedTCopula(corr, df=20, groups=[{"assets": ["A", "B"], "df": 4}])
    >>> Model({"A": Normal(), "B": Normal(), "C": Normal()}, copula).copula.df
    [4.0, 4.0, 20.0]
    """

    corr: Floats
    df: Any = None
    groups: Sequence[Mapping[str, Any]] | None = None

    family = "grouped_t"
    draws_given = True
    radially_symmetric = True

    @property
    def size(self) -> int:
        return self._normals.size

    @property
    def notes(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._normals.notes

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        each = isinstance(self.df, list | tuple | np.ndarray)
        if each and len(self.df) != len(assets):
            raise InputError(f"df has {len(self.df)} numbers for {len(assets)} margins.")
        dfs = dict(zip(assets, self.df if each else [self.df] * len(assets), strict=True))
        dfs |= self._of_groups(assets)
        for asset in (asset for asset, df in dfs.items() if df is None):
            raise InputError(f"{asset!r} is in no group. Add it to one, or give `df` for the rest.")
        own = [checked_number("df", df, positive=True) for df in dfs.values()]
        return replace(self, corr=self._normals.for_assets(assets).corr, df=own, groups=None)

    def select(self, positions: Integers) -> Self:
        corr = self._normals.select(positions).corr
        return replace(self, corr=corr, df=[self.df[k] for k in positions])

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        return self._logits(rng.standard_normal((count, size)) @ self._root, rng.random(count))

    def sample_given(self, rng: np.random.Generator, positions: Integers, logits: Floats) -> Floats:
        dfs, rows, points = np.array(self.df)[positions], np.arange(len(logits)), logits.copy()
        for df in set(self.df):
            points[dfs == df] = StudentT(df).at_logit(logits[dfs == df])
        roots = np.sqrt(rng.chisquare(dfs + 1)) / np.hypot(np.sqrt(dfs), points)
        normals = rng.standard_normal((len(rows), self.size)) @ self._root
        normals += (points * roots - normals[rows, positions])[:, None] * self.corr[positions]
        found = self._logits(normals, special.gammainc(dfs / 2, dfs / 2 * roots**2))
        found[rows, positions] = logits
        return found

    def score_correlation(self, size: int) -> Floats:
        return self._normals.corr

    @cached_property
    def _normals(self) -> GaussianCopula:
        return GaussianCopula(self.corr)

    @cached_property
    def _root(self) -> Floats:
        return upper_factor(self._normals.corr)

    def _logits(self, normals: Floats, chances: Floats) -> Floats:
        """The points, given the normals and the probability below each row's V."""
        for df in set(self.df):
            own = np.equal(self.df, df)
            mixing = special.gammaincinv(df / 2, chances.clip(_RAREST, 1 - 1e-16)) / (df / 2)
            scales = 1 / np.sqrt(np.maximum(mixing, _RAREST))
            normals[:, own] = StudentT(df).logit(normals[:, own] * scales[:, None])
        return normals

    def _of_groups(self, assets: Sequence[str]) -> dict[str, Any]:
        example = 'such as { assets = ["A", "B"], df = 4 }'
        if not isinstance(self.groups or [], list | tuple):
            raise InputError(f"groups must be a list of tables {example}.")
        found = {}
        for number, group in enumerate(self.groups or (), start=1):
            with blamed_on(f"group {number}"):
                whole = isinstance(group, Mapping) and group.keys() == {"assets", "df"}
                if not whole or not isinstance(group["assets"], list | tuple):
                    raise InputError(f"it must be a table {example}.")
                for asset in map(str, group["assets"]):
                    if asset not in assets:
                        raise InputError(
                            f"{asset!r} has no margin. {asset_suggestion(asset, assets)}"
                        )
                    if asset in found:
                        raise InputError(f"{asset!r} is listed twice. Put it in one group.")
                    found[asset] = group["df"]
        return found
