"""Books that are not linear, and their risks by plain revaluation and quadrature."""

import numpy as np
from scipy import optimize, stats


def option(asset, kind, quantity, strike, expiry=0.1, volatility=0.3, **keys):
    terms = {"quantity": quantity, "price": 100, "strike": strike, "expiry": expiry}
    return {"asset": asset, "kind": kind, "volatility": volatility, **terms, **keys}


def stock(asset, exposure, **keys):
    return {"asset": asset, "exposure": exposure, **keys}


def straddles(assets, quantity=-100):
    return [option(a, kind, quantity, 100) for a in assets for kind in ("call", "put")]


def worth(kind, price, strike, years, volatility, rate=0.0):
    """The put comes from the call by parity."""
    if years <= 0:
        call = np.maximum(price - strike, 0)
    else:
        spread = volatility * np.sqrt(years)
        d1 = (np.log(np.maximum(price, 1e-300) / strike) + rate * years) / spread + spread / 2
        call = price * stats.norm.cdf(d1) - strike * np.exp(-rate * years) * stats.norm.cdf(
            d1 - spread
        )
    return call if kind == "call" else call - price + strike * np.exp(-rate * max(years, 0))


def loss_of(position, losses, elapsed=1 / 252, rate=0.0):
    kind = position.get("kind", "linear")
    if "function" in position:
        return position["function"](losses)
    if kind == "linear":
        return position["exposure"] * losses
    if kind == "ladder":
        moves, profits = (np.array(position[key], float) for key in ("moves", "profits"))
        far = (
            profits[[0, -1]]
            + 1e6 * np.array([-1, 1]) * (np.diff(profits) / np.diff(moves))[[0, -1]]
        )
        moves = np.r_[moves[0] - 1e6, moves, moves[-1] + 1e6]
        return -np.interp(-losses, moves, np.r_[far[0], profits, far[1]])
    price, strike, years, volatility = (
        position[k] for k in ("price", "strike", "expiry", "volatility")
    )
    later = worth(
        kind, price * np.maximum(1 - losses, 0), strike, years - elapsed, volatility, rate
    )
    size = position["quantity"] * position.get("multiplier", 1)
    return size * (worth(kind, price, strike, years, volatility, rate) - later)


def losses_of(positions, assets, losses, **keys):
    """From a column for each of the assets."""
    columns = [loss_of(p, losses[:, list(assets).index(p["asset"])], **keys) for p in positions]
    return np.column_stack(columns)


def beside_a_normal(positions, law, correlation, deviation, measure, level):
    """Those of positions on one asset, and then of a normal loss, under a Gaussian copula.

    Given the asset, the total is normal. So no root has to be found.
    """
    scores = np.linspace(-8, 8, 400_001)
    masses = stats.norm.pdf(scores) * (scores[1] - scores[0])
    quantiles = np.where(
        scores > 0, law.isf(stats.norm.sf(scores)), law.ppf(stats.norm.cdf(scores))
    )
    own = np.column_stack([loss_of(position, quantiles) for position in positions])
    centre, rest = deviation * correlation * scores, deviation * np.sqrt(1 - correlation**2)
    means = own.sum(axis=1) + centre
    var = optimize.brentq(
        lambda s: masses @ stats.norm.sf((s - means) / rest) - (1 - level), -1e6, 1e6
    )
    density, beyond = (masses * f((var - means) / rest) for f in (stats.norm.pdf, stats.norm.sf))
    if measure == "var":
        found = density @ own / density.sum()
        return np.r_[found, var - found.sum()]
    return np.r_[beyond @ own, beyond @ centre + rest * density.sum()] / (1 - level)
