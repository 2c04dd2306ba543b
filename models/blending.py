"""Models made from parts of two: the margins of one, and the dependence of either."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .arrays import Floats
from .combinations import factors_behind
from .copulas.elliptical import RIDGE, GaussianCopula
from .errors import InputError
from .model import Model
from .positions.volatility_prior import NOISE, NOISE_CORRELATION, is_noise


def blend(margins: Model, dependence: Model, *, paths: bool) -> Model:
    """The margins of one model under the copula of another, which has the same assets.

    The GARCH terms are kept only for `paths`. Combinations count as dependence, unless the two
    models have other factors.
    """
    alike = margins.margins.keys() == dependence.margins.keys()
    combinations = (dependence if alike else margins).combinations
    dependence = _add_factors(dependence.factors, margins.factors, list(margins.margins))
    garch, factors = (margins.garch, dependence.factor_garch) if paths else ({}, None)
    return Model(margins.margins, dependence.copula, garch, factors, combinations)


def add_assets(model: Model, other: Model, assets: Sequence[str]) -> Model:
    """The model of `assets`, in which any that `model` lacks are taken from `other`.

    Each added asset keeps its regression on the assets that the two models share.
    """
    known, combinations = set(model.assets), {}
    for asset in assets:
        if asset in model.combinations:
            combinations[asset] = model.combinations[asset]
        elif asset in other.combinations and asset not in known:
            combinations[asset] = Counter()
            for leg, size in other.combinations[asset].items():
                own = model.combinations.get(leg, {leg: 1.0})
                combinations[asset].update({factor: size * x for factor, x in own.items()})
    found = _add_factors(model.factors, other.factors, factors_behind(assets, combinations))
    return replace(found, combinations=combinations) if combinations else found


def _add_factors(model: Model, other: Model, assets: Sequence[str]) -> Model:
    extra = [asset for asset in assets if asset not in model.margins]
    if not extra:
        return model if tuple(assets) == model.assets else model.select(assets)
    size, copula, factors = len(model.assets), model.copula, model.factor_garch
    own, added = copula.latent_correlation(size), np.zeros((len(extra), 0))
    if own is not None:
        try:
            joint = _joint_correlation(own, model, other, extra, hidden=True)
            copula = model.copula.with_latent_correlation(joint)
        except InputError:  # the two skews together are too strong
            joint = _joint_correlation(own, model, other, extra, hidden=False)
            copula = model.copula.with_latent_correlation(joint)
        added = np.delete(joint[size : size + len(extra)], np.s_[size : size + len(extra)], axis=1)
    if factors is not None:
        slopes, _ = model.copula.factors_given_normals(factors.loadings, factors.skew)
        factors = replace(factors, loadings=np.vstack([factors.loadings, added @ slopes]))
    margins = {**model.margins, **{asset: other.margins[asset] for asset in extra}}
    garch = {**model.garch, **{a: other.garch[a] for a in extra if a in other.garch}}
    return Model(margins, copula, garch, factors).select(assets)


def model_of(model: Model, factors: Collection[str]) -> Model:
    """The model of just those factors, in its own order, and then any noise in volatilities."""
    known = [asset for asset in model.assets if asset in factors]
    part = model if len(known) == len(model.assets) else model.select(known)
    if not (noise := sorted(x for x in factors if is_noise(x) and x not in model.margins)):
        return part
    corr = NOISE_CORRELATION + (1 - NOISE_CORRELATION) * np.eye(len(noise))
    prior = Model(dict.fromkeys(noise, NOISE), GaussianCopula(corr))
    return add_assets(part, prior, [*known, *noise])


def _joint_correlation(
    own: Floats, model: Model, other: Model, extra: Sequence[str], *, hidden: bool
) -> Floats:
    """The latent correlations of the model's assets, the extra ones, and any hidden normal."""
    size, shared = len(model.assets), [a for a in model.assets if a in other.margins]
    theirs = other.copula.latent_correlation(len(other.assets))
    theirs = other.copula.score_correlation(len(other.assets)) if theirs is None else theirs
    here, there, new = model.indices(shared), other.indices(shared), other.indices(extra)
    if hidden and len(own) > size and len(theirs) > len(other.assets):
        here, there = np.r_[here, size], np.r_[there, len(other.assets)]
    across = theirs[np.ix_(there, new)]
    slopes = np.linalg.solve(theirs[np.ix_(there, there)] + RIDGE * np.eye(len(there)), across)
    links = own[:, here] @ slopes
    among = theirs[np.ix_(new, new)] + slopes.T @ (links[here] - across)
    joint = np.block([[own, links], [links.T, (among + among.T) / 2]])
    order = np.r_[:size, len(own) : len(joint), size : len(own)]
    deviations = np.sqrt(np.diag(joint))
    return (joint / np.outer(deviations, deviations))[np.ix_(order, order)]
