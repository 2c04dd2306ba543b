"""Random insurers, and their years by a plain simulation with none of the product."""

import numpy as np
import pandas as pd
from generated.jobs import between, claims_margin, line_margin, pick, random_copula, random_measure
from generated.simulator import copula_scores, margin_draws
from scipy import stats


def event_table(rng, lines, events=30):
    """Each line's losses are certain, or have an independent or a correlated beta law."""
    rates = rng.pareto(2, events) + 0.02
    table = {"EventID": range(events), "Rate": rates * between(rng, 0.3, 4) / rates.sum()}
    kind = pick(rng, "", "StdDevI", "StdDevC")
    for line in lines:
        means = rng.lognormal(-0.5, 0.6, events) / rates**0.3 * (rng.random(events) < 0.8)
        table[line] = means.round(1)
        if kind:
            table[f"{line} {kind}"] = table[line] * rng.uniform(0.2, 1.2, events)
            table[f"{line} ExpValue"] = table[line] * rng.uniform(3, 40, events)
    return pd.DataFrame(table)


def table_events(table, lines, rng, n):
    """Each event's year, and its losses by line."""
    counts = rng.poisson(table["Rate"].sum(), n)
    rows = table.iloc[rng.choice(len(table), counts.sum(), p=table["Rate"] / table["Rate"].sum())]
    ranks, losses = rng.random(len(rows)), {}
    for line in lines:
        losses[line] = rows[line].to_numpy(float, copy=True)
        for kind in (x for x in ("StdDevI", "StdDevC") if f"{line} {x}" in rows):
            hit = losses[line] > 0
            mean, sd, top = rows.loc[hit, [line, f"{line} {kind}", f"{line} ExpValue"]].to_numpy().T
            size = mean * (top - mean) / sd**2 - 1
            shapes = size * mean / top, size * (1 - mean / top)
            damage = rng.beta(*shapes) if kind[-1] == "I" else stats.beta.ppf(ranks[hit], *shapes)
            losses[line][hit] = top * damage
    return np.repeat(np.arange(n), counts), losses


def claims(margin, line, rng, n):
    mean, variance = margin["frequency"]["mean"], margin["frequency"].get("variance")
    if variance:
        counts = rng.negative_binomial(mean**2 / (variance - mean), mean / variance, n)
    else:
        counts = rng.poisson(mean, n)
    sizes = margin_draws(margin["severity"], rng, counts.sum())
    return np.repeat(np.arange(n), counts), {line: sizes}


def occurrences(model, name, rng, n):
    """A node's or a line's years, as pairs of some events' years and their losses by line."""
    margins, nodes = model["margins"], model["copula"].get("nodes", {})
    if name in margins:
        margin = margins[name]
        if margin["family"] == "event_table":
            lines = [x for x, own in margins.items() if own.get("file") is margin["file"]]
            return [table_events(margin["file"], lines, rng, n)] * (name == lines[0])
        if margin["family"] == "compound":
            return [claims(margin, name, rng, n)]
        if margin["family"] == "empirical":
            own = margin["file"]
            return [(np.arange(n), {name: rng.choice(own[name], n, p=own.get("probability"))})]
        return [(np.arange(n), {name: margin_draws(margin, rng, n)})]
    node = nodes.get(name) or {"members": list(margins), "copula": model["copula"]}
    scores, found = copula_scores(node["copula"], node["members"], rng, n), []
    for member, own in zip(node["members"], scores.T, strict=True):
        parts = occurrences(model, member, rng, n)
        totals = sum((np.bincount(x, sum(y.values()), n) for x, y in parts), np.zeros(n))
        moved = np.empty(n, int)
        moved[np.argsort(totals, kind="stable")] = np.argsort(own)
        found += [(moved[years], losses) for years, losses in parts]
    return found


def account_losses(model, positions, rng, n):
    """Each position's loss by year and line, with the events taken in turn.

    Also each cover's recoveries, and each year's largest event, gross and net.
    """
    lines, parts = list(model["margins"]), occurrences(model, "top", rng, n)
    years = np.concatenate([x for x, _ in parts])
    events = np.vstack([np.column_stack([y.get(k, 0.0 * x) for k in lines]) for x, y in parts])
    order = np.lexsort((rng.random(len(years)), years))
    years, events = years[order], events[order]
    turns = np.arange(len(years)) - np.searchsorted(years, years)
    covers = {p["position"]: p for p in positions if p.get("kind") == "layer"}
    written = np.array(
        [
            sum(p["exposure"] for p in positions if p.get("asset") == x and "kind" not in p)
            for x in lines
        ]
    )
    of_events = [x["family"] in ("event_table", "compound") for x in model["margins"].values()]
    paid = {name: np.zeros((n, len(lines))) for name in covers}
    eroded = {name: np.zeros(n) for name in covers}
    gross, largest = np.zeros((n, len(lines))), np.zeros((2, n))

    def earlier(name):
        return {x for own in covers[name].get("after", ()) for x in (own, *earlier(own))}

    def layer(name, losses, before):
        p = covers[name]
        left = losses + sum(covers[x]["exposure"] * before[x] for x in earlier(name))
        left = left * np.isin(lines, p.get("assets") or [p["asset"]])
        whole = left.sum(axis=1)
        return np.clip(whole - p.get("attachment", 0), 0, p.get("limit")), left / np.where(
            whole, whole, 1
        )[:, None]

    by_event = [
        name for name, p in covers.items()
        if p.get("per") == "event" or not ("attachment" in p or "limit" in p)
    ]  # fmt: skip
    by_event = [name for name in by_event if earlier(name) <= set(by_event)]
    for turn in range(turns.max() + 1):
        own, losses, now = years[turns == turn], events[turns == turn], {}
        gross[own] += losses
        for name in by_event:
            p, (amount, shares) = covers[name], layer(name, losses, now)
            free = np.maximum(p.get("aggregate_deductible", 0) - eroded[name][own], 0)
            eroded[name][own] += amount
            most = p["limit"] * (1 + p["reinstatements"]) if "reinstatements" in p else np.inf
            room = min(most, p.get("aggregate_limit", np.inf)) - paid[name][own].sum(axis=1)
            now[name] = np.clip(amount - free, 0, room.clip(0))[:, None] * shares
            paid[name][own] += now[name]
        net = losses @ written + sum(covers[x]["exposure"] * now[x].sum(axis=1) for x in now)
        single = (losses @ of_events > 0) * np.array([losses @ written, net])
        largest[:, own] = np.maximum(largest[:, own], single)
    for name in (name for name in covers if name not in by_event):
        amount, shares = layer(name, gross, paid)
        paid[name] = amount[:, None] * shares
    found = []
    for p in positions:
        if (name := p["position"]) not in covers:
            found.append(p["exposure"] * gross * np.equal(lines, p["asset"]))
            continue
        whole, rates = paid[name].sum(axis=1), p.get("reinstatement_rates", [1])
        price = sum(
            p.get("premium", 0)
            * rates[min(k, len(rates) - 1)]
            * np.clip(whole / p["limit"] - k, 0, 1)
            for k in range(p.get("reinstatements", 0))
        )
        found.append(p["exposure"] * paid[name] * (1 - price / np.where(whole, whole, 1))[:, None])
    return np.array(found), {name: own.sum(axis=1) for name, own in paid.items()}, largest


def random_lines(rng):
    """Margins, and the lists of lines that events hit."""
    margins, sources = {}, []
    for table in range(pick(rng, 0, 1, 1, 2)):
        lines = [f"cat{table}{k}" for k in "abc"[: rng.integers(1, 4)]]
        file = event_table(rng, lines)
        margins |= {line: {"family": "event_table", "file": file} for line in lines}
        sources.append(lines)
    if rng.random() < 0.6:
        mean = between(rng, 0.5, 6)
        counts = pick(
            rng, {"family": "poisson"}, {"family": "negative_binomial", "variance": 3 * mean}
        )
        margins["claims"] = {"family": "compound", "frequency": counts | {"mean": mean}}
        margins["claims"]["severity"] = claims_margin(rng)
        sources.append(["claims"])
    if rng.random() < 0.4:
        sample = pd.DataFrame({"reserve": rng.normal(3, 2, pick(rng, 7, 3000))})
        if len(sample) < 10:
            sample["probability"] = rng.dirichlet(np.full(len(sample), 3))
        margins["reserve"] = {"family": "empirical", "file": sample}
    return margins | {line: line_margin(rng) for line in "ABC"[: rng.integers(2, 4)]}, sources


def random_node(rng, groups):
    """A node of these lists of members, each of which has one place in the copula."""
    members, firsts = [x for own in groups for x in own], [own[0] for own in groups]
    copula = random_copula(rng, firsts)
    if "groups" in copula:
        copula["groups"][0]["assets"] = [x for own in groups[:2] for x in own]
    places = np.repeat(range(len(groups)), list(map(len, groups)))
    if "corr" in copula:  # a table's lines have the same row, and 0.9 among themselves
        corr = np.array(copula["corr"])[np.ix_(places, places)]
        copula["corr"] = np.where(np.eye(len(places)), 1, np.minimum(corr, 0.9)).tolist()
    if "skew" in copula:
        copula["skew"] = np.array(copula["skew"])[places].tolist()
    return {"members": members, "copula": copula}


def random_dependence(rng, margins, sources):
    groups = [*sources, *([x] for x in margins if not any(x in own for own in sources))]
    nodes = {}
    while len(groups) > 2 and rng.random() < 0.5:
        chosen = rng.permutation(len(groups))[: rng.integers(2, len(groups))].tolist()
        nodes[name := f"node{len(nodes)}"] = random_node(rng, [groups[k] for k in chosen])
        groups = [own for k, own in enumerate(groups) if k not in chosen] + [[name]]
    top = random_node(rng, groups)
    if nodes:
        return {"copula": {"family": "tree", "nodes": nodes | {"top": top}}, "margins": margins}
    return {"copula": top["copula"], "margins": {x: margins[x] for x in top["members"]}}


def random_covers(rng, lines, sources):
    covers, hit = [], [x for own in sources for x in own]
    for number in range(rng.integers(1, 4) if hit else 0):
        own = pick(rng, pick(rng, *sources), hit, hit[:1])
        terms = {"per": "event", "attachment": between(rng, 0.5, 3), "limit": between(rng, 1, 6)}
        count, premium = int(rng.integers(3)), {"premium": between(rng, 0.2, 1)}
        terms |= pick(
            rng,
            {},
            {"reinstatements": count} | premium,
            {"reinstatements": 3, "reinstatement_rates": [0, 1.25]} | premium,
            {"aggregate_deductible": between(rng, 0.5, 2), "aggregate_limit": between(rng, 3, 9)},
        )
        covers.append({"assets": own} | pick(rng, terms, terms, terms, terms if number else {}))
    for _ in range(rng.integers(0 if covers else 1, 3)):
        own = pick(rng, lines, lines[-2:], lines[:2])
        terms = {"attachment": between(rng, 1, 3) * len(own), "limit": between(rng, 2, 10)}
        covers.append({"assets": own, "per": "year"} | terms)
    for k, cover in enumerate(covers):
        cover |= {"kind": "layer", "position": f"cover{k}", "exposure": -pick(rng, 1, 0.9, 0.4)}
        cover |= {"exposure": -0.3} if "limit" not in cover else {}
        cover |= {"after": [f"cover{k - 1}"]} if k and rng.random() < 0.7 else {}
    return covers


def random_account(number):
    """An insurer's job with the allocation `case`, and the trades of a what-if."""
    rng = np.random.default_rng([2028, number])
    margins, sources = random_lines(rng)
    model, covers = (
        random_dependence(rng, margins, sources),
        random_covers(rng, list(margins), sources),
    )
    held = [{"position": x, "asset": x, "exposure": 1} for x in margins] + covers
    held = [p | {"desk": "XY"[k % 2]} for k, p in enumerate(held)]
    asked = random_measure(rng, *["var", "es"] * 4, "rvar", "std", "gini", "wang", "dual_power")
    asked |= {"net_of_mean": True} if asked["measure"] != "std" and rng.random() < 0.3 else {}
    asked |= pick(rng, {}, {}, {}, {"by": "desk"}) | {
        "method": pick(rng, "auto", "auto", "auto", "mc")
    }
    cut = len(held) - (rng.random() < 0.3)
    job = {"seed": number, "model": model, "allocate": {"case": asked}}
    return job | {"portfolio": {"positions": held[:cut], "group_by": ["desk"]}}, held[cut:]
