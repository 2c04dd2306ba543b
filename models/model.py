"""The joint law of the assets' losses: a margin for each, and a copula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .arrays import Floats
from .assembly import Assembly, with_margins
from .combinations import (
    Combinations,
    checked_combinations,
    factors_behind,
    residual_of,
    weight_matrix,
)
from .conditional import Conditional
from .copulas import Copula, Independence
from .copulas.base import FARTHEST_LOGIT
from .copulas.correlations import with_names
from .copulas.external import copula_from
from .dynamics import FactorVolatility, Volatility
from .errors import InputError, asset_suggestion, blamed_on, suggestion
from .families import check_listed
from .margins import MARGINS, Constant, Margin, ScipyLaw, margin_from
from .trees import STORED_COPULAS, listed, stated_copula

_KEYS = ("copula", "garch", "factor_garch", "margins", "combinations")


@dataclass(frozen=True, eq=False)
class Model:
    """The joint law of the assets' losses, for a unit of exposure to each.

    Arrays of losses have the assets along their last axis.

    Parameters
    ----------
    margins : mapping
        Each asset's law: a margin, a job's table for one, or a frozen continuous distribution of
        `scipy.stats`.
    copula : copula
        The assets' dependence. Its coordinates follow the order of `margins`. It may also be any
        object with `sample`, or a table of uniforms.
    garch : mapping, optional
        By asset, a job's table of how its volatility moves over a horizon.
    factor_garch : optional
        How the common factors' volatilities move over a horizon, as the dynamic model fits it.
    combinations : mapping, optional
        Further assets, each with the weights by which its loss is a sum of margins' losses. A
        margin named `"NAME (residual)"` is only a part of the combination `NAME`, and no asset.
    notes : tuple of str, optional
        Warnings for its results. By default, that its correlations had to be repaired.

    Examples
    --------
    >>> from riskalloc.models import GumbelCopula, Lognormal, Pareto
    >>> model = Model({"fire": Pareto(3), "motor": Lognormal(0, 0.5)}, GumbelCopula(1.5))
    >>> model.sample(5, rng=0).shape
    (5, 2)
    >>> model.to_dict()["copula"]
    {'family': 'gumbel', 'theta': 1.5, 'survival': False}
    """

    margins: Mapping[str, Margin]
    copula: Copula = field(default_factory=Independence)
    garch: Mapping[str, Volatility] = field(default_factory=dict)  # for horizons beyond a period
    factor_garch: FactorVolatility | None = None  # likewise
    combinations: Combinations = field(default_factory=dict)
    notes: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        margins = _margins(self.margins)
        with blamed_on("model.copula"):
            stated = copula_from(self.copula, len(margins))
            copula = with_margins(stated.for_assets(tuple(margins)), margins)
        named = (with_names(note, tuple(margins)) for note in stated.notes)
        notes = self.notes or tuple(f"model.copula: {note}" for note in named)
        object.__setattr__(self, "notes", notes)
        object.__setattr__(self, "margins", margins)
        object.__setattr__(self, "copula", copula)
        object.__setattr__(self, "garch", _garch(self.garch, margins))
        object.__setattr__(self, "combinations", checked_combinations(self.combinations, margins))

    @cached_property
    def assets(self) -> tuple[str, ...]:
        """The assets' names, in order. A combination stands in its residual's place, or last."""
        owners = {residual_of(asset): asset for asset in self.combinations}
        return tuple(dict.fromkeys([*(owners.get(x, x) for x in self.margins), *self.combinations]))

    @cached_property
    def factors(self) -> "Model":
        """The model of the margins alone, without the combinations."""
        return replace(self, combinations={}) if self.combinations else self

    @property
    def whole(self) -> "Model":
        """The model, with any lines that were not selected but still count in its copula's sums."""
        if isinstance(own := self.copula, Assembly) and own.assets != tuple(own.margins):
            return Model(own.margins, own.stated)
        return self

    def combine(self, losses: Floats) -> Floats:
        """The assets' losses, from those of the `factors`."""
        if not self.combinations:
            return losses
        return losses @ weight_matrix(self.factors.assets, self.assets, self.combinations)

    def indices(self, assets: Sequence[str]) -> np.ndarray:
        """Where each of `assets` stands among the margins."""
        position = {asset: index for index, asset in enumerate(self.margins)}
        for asset in assets:
            if asset not in position:
                raise InputError(
                    f"the model has no asset {asset!r}. {asset_suggestion(asset, position)}"
                )
        return np.array([position[asset] for asset in assets], dtype=int)

    def select(self, assets: Sequence[str]) -> "Model":
        """The model of `assets` in that order, with any others that they are combinations of."""
        if self.combinations:
            own = {asset: x for asset, x in self.combinations.items() if asset in assets}
            return replace(self.factors.select(factors_behind(assets, own)), combinations=own)
        copula = self.copula.select(self.indices(assets))
        garch = {asset: self.garch[asset] for asset in assets if asset in self.garch}
        factors = self.factor_garch and self.factor_garch.select(self.indices(assets))
        return Model({asset: self.margins[asset] for asset in assets}, copula, garch, factors)

    def sample(self, count: int, rng: np.random.Generator | int | None = None) -> Floats:
        """Independent draws, through the exact quantile functions.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The seed, or the generator.

        Returns
        -------
        numpy.ndarray
            The losses, with one draw to a row.
        """
        if isinstance(self.copula, Assembly):
            return self.combine(self.copula.losses(np.random.default_rng(rng), count))
        logits = self.copula.sample(np.random.default_rng(rng), count, len(self.margins))
        return self.combine(self.by_margin("at_logit", logits))

    def log_density(self, losses: Floats) -> Floats:
        """The joint log density, −∞ outside the support."""
        joint = self.copula.log_density(self._logits(losses))
        return joint + self.by_margin("log_density", losses).sum(axis=-1)

    def gradient(self, losses: Floats) -> Floats:
        """The gradient of `log_density`, inside the support."""
        return self.gradient_at(np.asarray(losses, float), self._logits(losses))

    def gradient_at(self, losses: Floats, logits: Floats) -> Floats:
        """The gradient of `log_density`, for a caller who already has the losses' logits."""
        log_rates = self.by_margin("log_density", losses)
        log_rates -= special.log_expit(logits) + special.log_expit(-logits)
        return self.by_margin("score", losses) + self.copula.gradient(logits) * np.exp(log_rates)

    def conditional(self, asset: str, losses: Floats) -> Conditional:
        """The law of one asset's loss, given the others'.

        Parameters
        ----------
        asset : str
            The asset's name.
        losses : array
            The losses of every asset. The entry of `asset` is ignored.

        Returns
        -------
        law
            It has `cdf`, `survival`, `quantile` and `upper_quantile`.
        """
        (position,) = self.indices([asset])
        return Conditional(self.margins[asset], self.copula, self._logits(losses), int(position))

    def by_margin(self, function: str, values: Floats) -> Floats:
        """Apply each margin's method named `function` to its own column."""
        columns = np.moveaxis(np.asarray(values, float), -1, 0)
        pairs = zip(self.margins.values(), columns, strict=True)
        return np.stack([getattr(margin, function)(column) for margin, column in pairs], axis=-1)

    def _logits(self, losses: Floats) -> Floats:
        for asset in self.combinations:
            raise InputError(f"{asset} is a combination of others. Ask the model's `factors`.")
        for asset, margin in self.margins.items():
            if isinstance(margin, Constant):
                raise InputError(f"{asset} is constant, so the model has no density. Leave it out.")
        return np.clip(self.by_margin("logit", losses), -FARTHEST_LOGIT, FARTHEST_LOGIT)

    def check_families(self) -> None:
        """Refuse a margin or copula that is not listed, which would be taken for its parent."""
        copula = self.whole.copula
        copula = copula.stated if isinstance(copula, Assembly) else copula
        check_listed(copula, copula.family, STORED_COPULAS, "models.copulas.COPULAS")
        for margin in (part for whole in self.margins.values() for part in whole.parts):
            if type(margin) is not ScipyLaw:
                check_listed(margin, margin.family, MARGINS, "models.margins.MARGINS")

    def to_dict(self) -> dict[str, Any]:
        """The model as a job's `[model]` table, ready for JSON."""
        self.check_families()
        copula = listed(self.copula.to_table())
        if self.copula.size is not None:
            copula["assets"] = list(self.margins)
        margins = {asset: listed(margin.to_table()) for asset, margin in self.margins.items()}
        garch = {asset: dict(vars(volatility)) for asset, volatility in self.garch.items()}
        factors = self.factor_garch and self.factor_garch.to_table(tuple(self.margins))
        table = {"copula": copula, "margins": margins, "garch": garch, "factor_garch": factors}
        table["combinations"] = {asset: dict(own) for asset, own in self.combinations.items()}
        return {key: part for key, part in table.items() if part}

    @staticmethod
    def from_dict(table: Mapping[str, Any]) -> "Model":
        """The model that a job's `[model]` table states."""
        for key in table:
            if key not in _KEYS:
                raise InputError(f"model: unknown key {key!r}. {suggestion(key, _KEYS)}")
        stated = table.get("margins")
        if not isinstance(stated, Mapping):
            raise InputError("model.margins: missing. Add a table with a margin for each asset.")
        margins = _margins(stated)
        if "copula" not in table and len(margins) > 1:
            raise InputError('model.copula: missing. Add one, such as { family = "independence" }.')
        with blamed_on("model.copula"):
            copula, order = stated_copula(table.get("copula", Independence()), list(margins))
        ordered = {asset: margins[asset] for asset in order}
        factors = None
        if "factor_garch" in table:
            with blamed_on("model.factor_garch"):
                factors = FactorVolatility.of(table["factor_garch"], order)
                copula.for_assets(tuple(order)).factors_given_normals(
                    factors.loadings, factors.skew
                )
        model = Model(ordered, copula, table.get("garch", {}), factors)
        if not isinstance(model.copula, Assembly):
            model = replace(model.select(list(margins)), notes=model.notes)
        return replace(model, combinations=own) if (own := table.get("combinations")) else model


def _margins(stated: Mapping[str, Any]) -> dict[str, Margin]:
    if not stated:
        raise InputError("model.margins: there are none. State one for each asset.")
    margins = {}
    for asset, margin in stated.items():
        if not isinstance(asset, str):
            raise InputError(f"model.margins: {asset!r} must be a name that maps to a margin.")
        if isinstance(margin, Margin):
            margins[asset] = margin
            continue
        with blamed_on(f"model.margins.{asset}"):
            margins[asset] = margin_from(margin)
    return margins


def _garch(stated: Any, margins: Mapping[str, Margin]) -> dict[str, Volatility]:
    if not isinstance(stated, Mapping):
        raise InputError(
            "model.garch: it must be a table, with an entry for each asset that has one."
        )
    garch = {}
    for asset, table in stated.items():
        if isinstance(table, Volatility) and asset in margins:
            garch[asset] = table
            continue
        with blamed_on(f"model.garch.{asset}"):
            if asset not in margins:
                raise InputError(
                    f"there is no such margin. {asset_suggestion(str(asset), margins)}"
                )
            if min(margins[asset].tail_indices) <= 2:
                raise InputError("the margin has no variance for GARCH to move.")
            garch[asset] = Volatility.of(table)
    return {asset: garch[asset] for asset in margins if asset in garch}
