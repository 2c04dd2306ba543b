"""A job's answer by plain simulation, from the manual's definitions and with none of the product.

Each margin is drawn by its own construction, and then put in the order of a draw from the copula.
"""

import numpy as np
from scipy import special

DAY, SECTIONS = 1 / 252, 32
CURVE = {"kind": "zero", "tenors": {"y1": 1, "y10": 10}, "rates": {"y1": 3.0, "y10": 4.5}}


def margin_draws(margin, rng, n):
    m, family = {"loc": 0, "scale": 1, "mu": 0, "rate": 1} | margin, margin["family"]
    if family == "compound":
        mean, variance = m["frequency"]["mean"], m["frequency"].get("variance")
        rates = rng.gamma(mean**2 / (variance - mean), variance / mean - 1, n) if variance else mean
        counts = rng.poisson(rates, n)
        claims = margin_draws(m["severity"], rng, counts.sum())
        x = np.bincount(np.repeat(np.arange(n), counts), claims, n)
    elif family == "spliced":
        body = margin_draws(m["body"], rng, 3 * n)
        tail = margin_draws({"family": "gpd", "shape": m["shape"], "scale": m["scale"]}, rng, n)
        x = np.where(
            rng.random(n) < m["tail"], m["threshold"] + tail, body[body < m["threshold"]][:n]
        )
    elif family == "skew_t":
        sides = np.where(rng.random(n) < 1 / (1 + m["skew"] ** -2), m["skew"], -1 / m["skew"])
        x = m["loc"] + m["scale"] * sides * np.abs(rng.standard_t(m["df"], n))
    else:
        x = {
            "normal": lambda: rng.normal(m["loc"], m["scale"], n),
            "student_t": lambda: m["loc"] + m["scale"] * rng.standard_t(m["df"], n),
            "gpd": lambda: m["scale"] / m["shape"] * rng.pareto(1 / m["shape"], n),
            "pareto": lambda: m["scale"] * rng.pareto(m["shape"], n),
            "exponential": lambda: rng.exponential(1 / m["rate"], n),
            "gamma": lambda: rng.gamma(m["shape"], 1 / m["rate"], n),
            "lognormal": lambda: rng.lognormal(m["mu"], m["sigma"], n),
            "constant": lambda: np.full(n, float(m["value"])),
            "scipy.weibull_min": lambda: m["scale"] * rng.weibull(m["c"], n),
            "scipy.uniform": lambda: m["loc"] + m["scale"] * rng.random(n),
        }[family]()
    if terms := m.get("layer") or m.get("net_of"):
        paid = np.clip(x - terms["attachment"], 0, terms["limit"])
        x = paid if "layer" in m else x - paid
    return x * (rng.random(n) >= m.get("zero", 0))


def copula_scores(copula, assets, rng, n):
    """Columns with the copula's ranks."""
    family, d, theta = copula["family"], len(assets), copula.get("theta")
    if "corr" in copula:
        joint = np.pad(np.array(copula["corr"], float), (0, 1))
        joint[-1, :-1] = joint[:-1, -1] = copula.get("skew", 0)
        joint[-1, -1] = 1
        normals = rng.standard_normal((n, d + 1)) @ np.linalg.cholesky(joint).T
        scores = normals[:, :-1] * np.sign(normals[:, -1:])
        if family == "grouped_t":  # every V has the same rank
            order = rng.permutation(n)
            scores /= np.sqrt(np.sort(rng.chisquare(copula["df"], (n, d)), axis=0)[order])
        elif "df" in copula:
            scores /= np.sqrt(rng.chisquare(copula["df"], (n, 1)))
    else:
        frailty = np.ones((n, d))
        if family.endswith("gumbel"):
            a, u = 1 / theta, rng.uniform(0, np.pi, (n, 1))
            rest = np.sin((1 - a) * u) / rng.exponential(size=(n, 1))
            frailty *= np.sin(a * u) / np.sin(u) ** theta * rest ** (theta - 1)
        elif family == "frank":
            frailty *= rng.logseries(-np.expm1(-theta), (n, 1))
        elif theta:
            frailty *= rng.gamma(1 / theta, size=(n, 1))
        for group in copula.get(
            "groups", ()
        ):  # at twice the outer theta, an inverse Gaussian or Lévy
            columns = [assets.index(asset) for asset in group["assets"]]
            outer = np.maximum(frailty[:, columns[:1]], 1e-6)
            if family == "nested_gumbel":
                frailty[:, columns] = outer**2 / (2 * rng.standard_normal((n, 1)) ** 2)
            else:
                frailty[:, columns] = rng.wald(outer / 2, outer**2 / 2)
        scores = frailty / rng.exponential(size=(n, d))
    return -scores if copula.get("survival") else scores


def one_period(model, rng, n):
    assets = list(model["margins"])
    scores, losses = copula_scores(model["copula"], assets, rng, n), np.empty((len(assets), n))
    for k, margin in enumerate(model["margins"].values()):
        losses[k, np.argsort(scores[:, k])] = np.sort(margin_draws(margin, rng, n))
    return dict(zip(assets, losses, strict=True))


def paths(model, positions, asked, rng, n):
    """For each asset, its loss per unit after each period."""
    periods, bound, found = asked.get("horizon", 1), asked.get("max_return"), {}
    days = [one_period(model, rng, n) for _ in range(periods)]
    options = [p for p in positions if "strike" in p and periods > 1]
    under = {x for p in options for x in (p["asset"], p.get("volatility_factor"))}
    linked, daily = model.get("combinations", {}), {}
    geared = {x for x, own in linked.items() if abs(sum(own.values()) - 2) > 0.25}  # 1 is residual
    under |= {leg for x in under & linked.keys() - geared for leg in linked[x]}
    for asset, margin in model["margins"].items():
        garch, mean = model.get("garch", {}).get(asset), margin.get("loc", 0)
        held, variance, daily[asset] = asset in under, garch and garch["variance"], []
        for day in days:
            loss = day[asset]
            if garch:
                loss = mean + (loss - mean) * np.sqrt(variance / garch["variance"])
            if bound or held:
                loss = loss.clip(-(bound or (1 if garch else np.inf)), bound or 1)
            if garch:
                news = (garch["alpha"] + garch["gamma"] * (loss > mean)) * (loss - mean) ** 2
                variance = garch["omega"] + news + garch["beta"] * variance
            daily[asset].append(loss)
    daily |= {x: sum(w * np.array(daily[leg]) for leg, w in linked[x].items()) for x in geared}
    for asset, own in daily.items():
        own = np.array(own)
        found[asset] = 1 - np.cumprod(1 - own, 0) if bound or asset in under else np.cumsum(own, 0)
    for asset in linked.keys() - geared:
        found[asset] = sum(weight * found[leg] for leg, weight in linked[asset].items())
    return found


def option_value(p, price, years, growth=1):
    side = 1 if p["kind"] == "call" else -1
    if years < 1e-9:
        return np.maximum(side * (price - p["strike"]), 0)
    width = p["volatility"] * np.maximum(growth, 1e-9) * np.sqrt(years)
    upper = np.log(np.maximum(price, 1e-300) / p["strike"]) / width + width / 2
    return side * (
        price * special.ndtr(side * upper) - p["strike"] * special.ndtr(side * (upper - width))
    )


def curve_value(p, short, long, spread, elapsed):
    """A bond's or a swap's value once the two rates and the spread have fallen so far."""
    step, (first, last) = 1 / p["frequency"], CURVE["rates"].values()
    times = np.arange(p["maturity"], 1e-9, -step)

    def rate(years, short, long):
        share = np.clip((years - 1) / 9, 0, 1)
        return ((1 - share) * (first - short) + share * (last - long)) / 100

    amounts = np.full(len(times), p.get("coupon", p.get("fixed_rate")) * step)
    amounts[0] += 1
    if p["kind"] == "swap":
        amounts[-1] -= np.exp(step * rate(times[-1], 0, 0))
    left = np.maximum(times - elapsed, 0)
    pairs = zip(amounts, left, strict=True)
    worth = sum(x * np.exp(-t * (rate(t, short, long) - spread / 100)) for x, t in pairs)
    return p.get("face", p.get("notional")) * worth


def position_loss(p, drawn):
    if "curve" in p:
        moves = drawn["y1"][-1], drawn["y10"][-1], drawn["IG"][-1] * ("spread_factor" in p)
        return curve_value(p, 0, 0, 0, 0) - curve_value(p, *moves, len(drawn["IG"]) * DAY)
    if "assets" in p:
        return p["quantity"] * p["function"](*(drawn[asset][-1] for asset in p["assets"]))
    kind, path = p.get("kind", "linear"), drawn[p["asset"]]
    if kind in ("call", "put"):
        days = min(len(path), int(np.ceil(p["expiry"] / DAY - 1e-6)))
        price = p["price"] * np.maximum(1 - path[days - 1], 0)
        growth = 1 - drawn["V"][-1] if "volatility_factor" in p else 1
        later = option_value(p, price, p["expiry"] - days * DAY, growth)
        return p["quantity"] * (option_value(p, p["price"], p["expiry"]) - later)
    if kind == "ladder":
        moves, profits = np.array(p["moves"]), np.array(p["profits"])
        cell = (np.searchsorted(moves, -path[-1]) - 1).clip(0, len(moves) - 2)
        slopes = np.diff(profits) / np.diff(moves)
        return slopes[cell] * (path[-1] + moves[cell]) - profits[cell]
    if kind == "layer":
        return p["exposure"] * np.clip(path[-1] - p["attachment"], 0, p["limit"])
    return p["function"](path[-1]) if kind == "function" else p["exposure"] * path[-1]


def distortion(asked, shift=0.0):
    """g, of the probability beyond a loss. `shift` moves any level."""
    tails = 1 - np.atleast_1d(asked.get("level", 0.5)) + shift
    loading, power, tail = asked.get("loading", 0), asked.get("power"), tails[0]
    return {
        "mean": lambda p: p,
        "var": lambda p: 1.0 * (p > tail),
        "es": lambda p: np.minimum(p / tail, 1),
        "rvar": lambda p: np.clip((p - tails[-1]) / (tail - tails[-1]), 0, 1),
        "gini": lambda p: (u := np.minimum(p / tail, 1)) + 2 * loading * u * (1 - u),
        "wang": lambda p: special.ndtr(special.ndtri(p) + loading),
        "proportional_hazard": lambda p: p**power,
        "dual_power": lambda p: 1 - (1 - p) ** power,
    }[asked["measure"]]


def row_weights(values, chances, g):
    """Each row's weight under g. Rows that tie share theirs."""
    rounded = np.round(values / (1e-9 * np.abs(values).mean() + 1e-300))
    _, homes = np.unique(-rounded, return_inverse=True)
    masses = np.bincount(homes, chances)
    reached = np.cumsum(masses)
    steps = np.diff(g(reached / reached[-1]), prepend=0)
    return (steps / np.maximum(masses, 1e-300))[homes] * chances


def event_weights(losses, asked, shift):
    """Each row's weight in the crisis event. Around a VaR that is no atom, those of a quadratic."""
    totals, equal = losses.sum(axis=1), np.ones(len(losses))
    if "event" in asked:
        met = [losses @ row >= least for row, least in asked["event"]]
        return np.all(met, axis=0) / np.sum(np.all(met, axis=0))
    weights = row_weights(totals, equal, distortion(asked, shift))
    if asked["measure"] != "var" or np.count_nonzero(weights) > 2:
        return weights
    tail = 1 - asked["level"]
    width = asked.get("width", 0.03) if "statistic" in asked else 0.15
    band = {"measure": "rvar", "level": 1 - tail * np.array([1 + width, 1 - width])}
    near = row_weights(totals, equal, distortion(band, shift))
    if "statistic" in asked:
        return near
    offsets = (totals - weights @ totals) * (near > 0)
    powers = np.vander(offsets / np.abs(offsets).max(), 3, increasing=True)
    return near * (powers @ np.linalg.pinv(powers.T @ (powers * near[:, None]))[0])


def figures(losses, asked, shifts=(0.0, 0.0)):
    """Each column's figure, and then the portfolio's."""
    columns = np.column_stack([losses, losses.sum(axis=1)])
    if asked.get("measure") == "std":
        return np.cov(columns.T)[-1] / max(columns[:, -1].std(ddof=1), 1e-300)
    weights = event_weights(losses, asked, shifts[0])
    found = weights @ columns
    if statistic := asked.get("statistic"):
        inside, g = weights > 0, distortion(statistic, shifts[1])
        own = [row_weights(x, weights[inside], g) @ x for x in columns[inside].T]
        found = np.r_[own[:-1], found[-1] if asked.get("measure") == "var" else own[-1]]
    return found - columns.mean(axis=0) * asked.get("net_of_mean", False)


def alone(losses, asked):
    """Each column's risk by itself, and its standard error."""
    found = [
        [figures(part[:, None], asked)[0] for part in (column, *np.split(column, SECTIONS))]
        for column in losses.T
    ]
    return np.array(found)[:, 0], np.std(np.array(found)[:, 1:], axis=1, ddof=1) / SECTIONS**0.5


def position_losses(job, rng, n):
    positions, (asked,) = job["portfolio"]["positions"], job["allocate"].values()
    drawn = paths(job["model"], positions, asked, rng, n)
    return np.column_stack([position_loss(p, drawn) for p in positions])


def simulate(job, rng, n, draw=position_losses):
    """The figures, their standard errors, and how far a level within its own error moves them.

    Any stand-alone risks that are continuous in the level come last.
    """
    positions, (asked,) = job["portfolio"]["positions"], job["allocate"].values()
    losses = draw(job, rng, n)
    names = [p.get(asked.get("by", "asset"), "") for p in positions]
    if "by" in asked:
        groups = list(dict.fromkeys(names))
        losses, names = losses @ np.equal.outer(names, groups), groups
    if "event" in asked:
        bounds = []
        for stated in asked["event"]:
            row = np.array([stated.get("asset", name) == name for name in names], float)
            level = stated.get("level")
            bounds.append((row, np.quantile(losses @ row, level) if level else stated["min"]))
        asked = asked | {"event": bounds}
    found = figures(losses, asked)
    sections = [figures(part, asked) for part in np.split(losses, SECTIONS)]
    jumps, count = np.zeros(len(found)), n
    for k, own in enumerate((asked, asked.get("statistic", {}))):
        tail = 1 - np.atleast_1d(own.get("level", 0.99))
        if own.get("measure") == "var" and len(np.unique(losses)) < losses.size:
            step = np.eye(2)[k] * 3 * np.sqrt(tail[0] / count)
            moved = [figures(losses, asked, side * step) - found for side in (-1, 1)]
            jumps += np.abs(np.sum(moved, axis=0))  # a smooth change cancels
        count = np.count_nonzero(event_weights(losses, asked, 0)) if "statistic" in asked else n
    if asked.get("measure") == "var" and "statistic" in asked:  # the band smears every quantile
        jumps += np.abs(figures(losses, asked | {"width": 0.06}) - found)
    found = np.array([found, np.std(sections, axis=0, ddof=1) / np.sqrt(SECTIONS), jumps])
    if (
        asked.keys().isdisjoint({"event", "statistic", "by", "horizon"})
        and asked["measure"] != "var"
    ):
        found = np.hstack([found, [*alone(losses, asked), np.zeros(len(names))]])
    return found
