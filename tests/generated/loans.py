"""Random loan books, and their losses by a plain simulation with none of the product."""

import numpy as np
from generated.jobs import between, pick, random_measure
from scipy import stats

RATINGS = {"A": 0.002, "B": 0.02, "C": 0.15}


def loan_losses(job, rng, n):
    """By draw and loan. The loans are the job's positions, if it has any."""
    keys = job["credit"]
    loans = job.get("portfolio", {}).get("positions") or keys["loans"]
    common, shared = rng.standard_normal(n), keys.get("sector_correlation", 1)
    factors = {
        sector: np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.standard_normal(n)
        for sector in dict.fromkeys(loan["sector"] for loan in loans)
    }
    df, link = keys.get("df"), keys.get("lgd_correlation", 0)
    root = np.sqrt(rng.chisquare(df, n) / df) if df else 1
    noise = {x: rng.standard_normal(n) for x in dict.fromkeys(x["obligor"] for x in loans)}
    losses = np.zeros((n, len(loans)))
    for column, loan in zip(losses.T, loans, strict=True):
        pd, factor = loan.get("pd") or RATINGS[loan["rating"]], factors[loan["sector"]]
        share = (1 - np.exp(-50 * pd)) / (1 - np.exp(-50))
        rho = loan.get("correlation", 0.24 - 0.12 * share)
        latent = (np.sqrt(rho) * factor + np.sqrt(1 - rho) * noise[loan["obligor"]]) / root
        failed = latent < (stats.t(df) if df else stats.norm).ppf(pd)
        lgd, sd = loan["lgd"], loan.get("lgd_sd", 0)
        if sd:
            score = np.sqrt(1 - link**2) * rng.standard_normal(failed.sum()) - link * factor[failed]
            count = lgd * (1 - lgd) / sd**2 - 1
            lgd = stats.beta.ppf(stats.norm.cdf(score), lgd * count, (1 - lgd) * count)
        column[failed] = loan["exposure"] * lgd
    return losses


def random_loans(rng, obligors, *, varying):
    """Some obligors have two loans, and some a rating in place of a probability."""
    loans, spread = [], between(rng, 0.3, 1.8)
    for k in range(obligors):
        terms = {"obligor": f"firm {k}", "sector": f"S{k % 3}"}
        terms |= pick(rng, {"pd": between(rng, 0.01, 0.1)}, {"rating": pick(rng, *RATINGS)})
        terms |= pick(rng, {}, {"correlation": between(rng, 0.05, 0.6)})
        for _ in range(pick(rng, 1, 1, 2)):
            own = {
                "exposure": float(np.ceil(rng.lognormal(1, spread))),
                "lgd": pick(rng, 0.25, 0.5),
            }
            own |= {"lgd_sd": between(rng, 0.1, 0.35)} if varying else {}
            loans.append({"loan": f"L{len(loans)}", "desk": "XY"[len(loans) % 2], **terms, **own})
    return loans


def random_bank(number):
    """A job with the allocation `case`, and the new loans of a what-if."""
    rng = np.random.default_rng([2029, number])
    varying = rng.random() < 0.5
    loans = random_loans(rng, int(rng.integers(5, 25)), varying=varying)
    keys = {"ratings": RATINGS} | pick(rng, {}, {"sector_correlation": between(rng, 0, 0.8)})
    keys |= pick(rng, {}, {}, {"df": between(rng, 3, 12)})
    keys |= {"lgd_correlation": between(rng, 0.2, 0.8)} if varying and rng.random() < 0.6 else {}
    asked = random_measure(rng, *["var", "es"] * 4, "rvar", "rvar", "std", "gini", "wang")
    asked |= {"net_of_mean": True} if asked["measure"] != "std" and rng.random() < 0.3 else {}
    asked |= pick(rng, {}, {}, {}, {"by": "desk"}) | {"method": pick(rng, *["auto"] * 4, "mc")}
    cut = len(loans) - (rng.random() < 0.3)
    job = {"seed": number, "credit": keys | {"loans": loans[:cut]}, "allocate": {"case": asked}}
    return job, loans[cut:]
