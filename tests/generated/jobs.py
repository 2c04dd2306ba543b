"""Small random jobs in which features meet. Every new feature belongs here too."""

import json

import numpy as np
from generated.simulator import CURVE, DAY, margin_draws, paths, position_loss


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def between(rng, low, high):
    return float(f"{rng.uniform(low, high):.3g}")


def claims_margin(rng):
    scale = between(rng, 0.5, 3)
    return pick(
        rng,
        {"family": "exponential", "rate": 1 / scale},
        {"family": "gamma", "shape": between(rng, 0.7, 4), "rate": 2 / scale},
        {"family": "lognormal", "mu": between(rng, -1, 1), "sigma": between(rng, 0.3, 0.7)},
        {"family": "gpd", "shape": between(rng, 0.03, 0.15), "scale": scale},
        {"family": "pareto", "shape": between(rng, 7, 12), "scale": 8 * scale},
        {"family": "scipy.weibull_min", "c": between(rng, 0.9, 3), "scale": scale},
        {"family": "scipy.uniform", "loc": between(rng, 0, 2), "scale": 2 * scale},
    )


def layer_terms(rng, margin):
    low, high = np.quantile(margin_draws(margin, rng, 2000), [rng.uniform(0, 0.8), 0.97])
    return {
        "attachment": round(low, 2),
        "limit": round((high - low) * rng.uniform(0.4, 1.5), 2) + 0.1,
    }


def line_margin(rng):
    margin, form = claims_margin(rng), pick(rng, *["plain"] * 3, "zero", "layer", "net_of", "other")
    if form == "zero":
        return margin | {"zero": pick(rng, 0.3, 0.8, 0.93, 0.983)}
    if form in ("layer", "net_of"):
        return margin | {form: layer_terms(rng, margin)}
    mean = between(rng, 0.3, 5)
    counts = pick(rng, {"family": "poisson"}, {"family": "negative_binomial", "variance": 2 * mean})
    body = {"family": "lognormal", "sigma": 0.6}
    others = (
        {"family": "compound", "frequency": counts | {"mean": mean}, "severity": margin},
        {"family": "spliced", "body": body, "threshold": 2, "tail": 0.1, "shape": 0.1, "scale": 1},
        {"family": "constant", "value": between(rng, 0.5, 2)},
        loan_margin(rng),
    )
    return margin if form == "plain" else pick(rng, *others)


def loan_margin(rng):
    return {"family": "constant", "value": pick(rng, 0.5, 1), "zero": 1 - between(rng, 0.004, 0.2)}


def return_margin(rng):
    keys, df = (
        {"loc": pick(rng, 0, -0.001), "scale": between(rng, 0.008, 0.03)},
        between(rng, 7, 14),
    )
    skewed = {"family": "skew_t", "df": df, "skew": between(rng, 0.8, 1.3)}
    return keys | pick(rng, {"family": "normal"}, {"family": "student_t", "df": df}, skewed)


def random_copula(rng, assets):
    loadings = rng.uniform(pick(rng, -0.6, 0.2), 0.85, len(assets))
    corr = (np.outer(loadings, loadings) + np.diag(1 - loadings**2)).tolist()
    theta, df = between(rng, 0.3, 2), between(rng, 3, 10)
    inner = [{"assets": assets[:2], "theta": 2 * theta}]
    copula = pick(
        rng,
        {"family": "independence"},
        {"family": "gaussian", "corr": corr},
        {"family": "t", "corr": corr, "df": df},
        {"family": "skew_t", "corr": corr, "df": df, "skew": (0.7 * loadings).tolist()},
        {"family": "clayton", "theta": theta},
        {"family": "gumbel", "theta": 1 + theta / 2},
        {"family": "frank", "theta": 3 * theta},
        {"family": "nested_clayton", "theta": theta, "groups": inner},
    )
    if copula["family"] == "gumbel" and theta > 1.2:
        inner = [{"assets": assets[:2], "theta": 2 + theta}]
        copula |= {"family": "nested_gumbel", "groups": inner}
    return copula | ({"survival": True} if "theta" in copula and rng.random() < 0.4 else {})


def digital(loss):
    return np.where(loss > 0.02, 300.0, 0)


def quanto(price, currency):
    return 1e4 * (1 - (1 - price) * (1 - currency))


def worst_of(first, second):
    return 2e4 * np.maximum(np.maximum(first, second) - 0.01, 0)


def market_position(rng, asset):
    side, moves = pick(rng, 1, 1, -1), [-0.05, -0.01, 0.02, 0.06]
    option = {"kind": pick(rng, "call", "put"), "quantity": side * between(rng, 50, 300)}
    option |= {"price": 100, "strike": between(rng, 92, 108), "volatility": between(rng, 0.2, 0.5)}
    linear = {"exposure": side * between(rng, 3e3, 2e4)}
    return {"asset": asset} | pick(
        rng,
        linear,
        linear,
        option | {"expiry": pick(rng, DAY, 2 * DAY, 3.5 * DAY)},
        option | {"expiry": between(rng, 0.05, 0.5)},
        {"kind": "ladder", "moves": moves, "profits": rng.normal(0, 300, 4).round().tolist()},
        pick(rng, linear, {"kind": "function", "function": digital}),
    )


def random_book(rng):
    """A model, its positions, trades on them, and any keys of a horizon."""
    sort = pick(rng, "shares", "market", "market", "lines", "lines", "loans")
    assets = list("ABCDEFGH"[: rng.integers(2, 9 if sort == "loans" else 5)])
    margin = {"lines": line_margin, "loans": loan_margin}.get(sort, return_margin)
    model = {"copula": random_copula(rng, assets), "margins": {a: margin(rng) for a in assets}}
    horizon = {}
    if sort == "market":
        held = [market_position(rng, a) for a in [*assets, *rng.choice(assets, 2).tolist()]]
        if rng.random() < 0.3:
            function = {"function": pick(rng, quanto, worst_of), "quantity": pick(rng, 1, -0.5)}
            held.append({"assets": ["B", "A"]} | function)
    elif sort == "shares":
        held = [{"asset": a, "exposure": between(rng, -1e4, 2e4)} for a in [*assets, "A"]]
    else:
        held = [{"asset": a, "exposure": int(rng.integers(1, 9))} for a in [*assets, "A"]]
    if sort == "lines":
        cover = {"kind": "layer", "exposure": -between(rng, 0.3, 1) * held[0]["exposure"]}
        held.append({"asset": "A"} | cover | layer_terms(rng, model["margins"]["A"]))
    if margin is return_margin and rng.random() < 0.45:
        horizon = {"horizon": int(rng.integers(2, 6))}
        horizon |= pick(rng, {}, {}, {"compound": True, "max_return": 0.5})
        terms = {"alpha": 0.05, "beta": 0.85, "gamma": 0.08}
        model["garch"] = {
            asset: terms | {"variance": own["scale"] ** 2, "omega": 0.06 * own["scale"] ** 2}
            for asset, own in model["margins"].items()
            if own["family"] != "skew_t" and rng.random() < 0.6
        }
    elif sort == "lines" and rng.random() < 0.2:
        horizon = {"horizon": int(rng.integers(2, 4))}
    named = [p | {"position": f"p{k}", "desk": "XY"[k % 2]} for k, p in enumerate(held)]
    cut = len(assets) + int(rng.integers(len(named) - len(assets) + 1))
    return model, named[:cut], named[cut:], horizon


def instrument(rng):
    side, moving = pick(rng, 1, -1), {"volatility_factor": "V"}
    on_curve = {"curve": "GOV", "maturity": between(rng, 0.3, 14), "frequency": pick(rng, 1, 2)}
    bond = {"kind": "bond", "face": side * between(rng, 2e4, 9e4), "coupon": between(rng, 0, 0.07)}
    option = {"asset": pick(rng, "A", "B"), "kind": pick(rng, "call", "put"), "price": 100}
    option |= {"quantity": side * between(rng, 100, 500), "strike": between(rng, 92, 108)}
    option |= {"volatility": between(rng, 0.2, 0.5)}
    return pick(
        rng,
        option | moving | {"expiry": between(rng, 0.03, 0.8)},
        option | moving | {"expiry": pick(rng, DAY, 2 * DAY, 3.5 * DAY, 0.1)},
        bond | on_curve | pick(rng, {}, {"spread_factor": "IG"}),
        {"kind": "swap", "notional": -bond["face"], "fixed_rate": 0.04} | on_curve,
    )


def instrument_book(rng):
    """The same as `random_book`, of options whose volatility moves, bonds and swaps."""
    scales = {"A": 1, "B": 1, "V": 3, "y1": 3, "y10": 3, "IG": 2}
    margins = {asset: return_margin(rng) for asset in scales}
    margins = {x: own | {"scale": scales[x] * own["scale"]} for x, own in margins.items()}
    model = {"copula": random_copula(rng, list(scales)), "margins": margins}
    held = [market_position(rng, "A"), market_position(rng, "B")]
    held += [instrument(rng) for _ in range(rng.integers(2, 6))]
    named = [p | {"position": f"p{k}", "desk": "XY"[k % 2]} for k, p in enumerate(held)]
    cut = int(rng.integers(3, len(named) + 1))
    return model, named[:cut], named[cut:], pick(rng, {}, {}, {"horizon": int(rng.integers(2, 5))})


def with_links(rng, model):
    """The model with B as a combination of A and a residual, and y10 of y1 likewise."""
    weight = pick(rng, 0.9, 1.1, *[2, -1] * ("theta" not in model["copula"]))
    links = {"B": {"A": weight}} | ({"y10": {"y1": 0.8}} if "y10" in model["margins"] else {})
    text = json.dumps(model)
    for asset in links:
        text = text.replace(f'"{asset}"', f'"{asset} (residual)"')
    combinations = {asset: own | {f"{asset} (residual)": 1} for asset, own in links.items()}
    return json.loads(text) | {"combinations": combinations}


def random_measure(rng, *names):
    level = pick(rng, 0.5, 0.9) if "given" in names else pick(rng, 0.9, 0.95, 0.975, 0.99)
    name = pick(rng, *(name for name in names if name != "given"))
    keys = {
        "std": {},
        "rvar": {"level": [level, 1 - (1 - level) / 4]},
        "gini": {"level": level, "loading": between(rng, 0.1, 0.5)},
        "wang": {"loading": between(rng, 0.2, 1)},
        "proportional_hazard": {"power": between(rng, 0.8, 0.95)},
        "dual_power": {"power": between(rng, 2, 20)},
    }
    return {"measure": name} | keys.get(name, {"level": level})


def random_question(rng, model, positions, horizon):
    sort = pick(rng, "tail", "tail", "tail", "whole", "statistic", "event")
    if sort == "whole":
        asked = random_measure(rng, "std", "gini", "wang", "proportional_hazard", "dual_power")
    elif sort == "event":
        drawn = paths(model, positions, horizon, rng, 4000)
        totals = sum(position_loss(p, drawn) for p in positions)
        below = np.quantile(totals, 0.93) - 0.0137 * totals.std()  # so that it is no atom
        asked = {"event": [{"min": float(below)}]}
        if all(p.get("asset") != "B" or "kind" not in p for p in positions) and not horizon:
            rough = {"zero", "layer", "net_of", "value", "frequency"}
            if rough.isdisjoint(model["margins"].get("B", ())) and rng.random() < 0.5:
                return {"event": [{"asset": "B", "level": 0.9}, {"min": float(totals.mean())}]}
    else:
        asked = random_measure(rng, "var", "var", "es", "es", "rvar")
    if sort == "statistic" or (sort == "event" and rng.random() < 0.5):
        asked["statistic"] = random_measure(rng, "given", "var", "es", "rvar")
        asked |= {"level": 0.9} if asked.get("measure") in ("var", "es") else {}
    elif sort == "tail" and rng.random() < 0.2:
        asked["net_of_mean"] = True
    return asked | horizon | pick(rng, {}, {}, {}, {"by": "desk"})


def random_job(number):
    """A job with the allocation `case`, and the trades of a what-if, which are often none."""
    rng = np.random.default_rng([2027, number])
    model, positions, trades, horizon = (random_book if number % 5 else instrument_book)(rng)
    of_returns = model["margins"]["A"]["family"] in ("normal", "student_t", "skew_t")
    if of_returns and number % 3 == 1:
        model = with_links(rng, model)
    elif model["copula"]["family"] == "t" and number % 2:
        dfs = [(3, 20)[k % 2] for k in range(len(model["margins"]))]
        model["copula"] |= {"family": "grouped_t", "df": dfs}
    asked = random_question(rng, model, positions, horizon)
    asked["method"] = pick(rng, "auto", "auto", "auto", "auto", "line", "importance", "mc")
    job = {"seed": number, "model": model, "allocate": {"case": asked}}
    job["portfolio"] = {"positions": positions, "group_by": ["desk"]}
    job |= {} if number % 5 else {"curves": {"GOV": CURVE}}
    traded = "event" not in asked and rng.random() < 0.4
    return job, trades if traded else []
