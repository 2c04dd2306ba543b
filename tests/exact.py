"""Exact answers from SciPy alone, which share no code with the estimators."""

import numpy as np
from scipy import integrate, optimize, stats


def elliptical(measure, level, exposures, locs, scales, corr, df=np.inf, loading=0):
    """Contributions for a multivariate normal or t vector."""
    law = stats.norm() if np.isinf(df) else stats.t(df)

    def tail_mass(p):
        q = law.ppf(p)
        return law.pdf(q) * (1 if np.isinf(df) else (df + q**2) / (df - 1))

    if measure == "var":
        factor = law.ppf(level)
    elif measure == "std":
        factor, locs = law.std(), 0
    elif measure == "gini":
        tail, start = 1 - level, law.ppf(level)
        centred = law.expect(lambda x: x * (0.5 * tail - law.sf(x)), lb=start, epsabs=1e-15) / tail
        factor = tail_mass(level) / tail + loading * 4 / tail * centred
    elif measure == "es":
        factor = tail_mass(level) / (1 - level)
    else:
        factor = (tail_mass(level[0]) - tail_mass(level[1])) / (level[1] - level[0])
    sizes = np.asarray(exposures) * scales
    return exposures * np.asarray(locs) + factor * sizes * (corr @ sizes) / np.sqrt(
        sizes @ corr @ sizes
    )


def pair_var(level, laws, exposures, rho, df=np.inf):
    """VaR contributions of two positions with SciPy margins and an elliptical copula."""
    latent = stats.norm() if np.isinf(df) else stats.t(df)
    given = stats.norm() if np.isinf(df) else stats.t(df + 1)
    scores = np.linspace(-8, 8, 400_001)
    tails, weights = stats.norm.sf(np.abs(scores)), stats.norm.pdf(scores)
    y = np.sign(scores) * latent.isf(tails)
    first = exposures[0] * np.where(scores > 0, laws[0].isf(tails), laws[0].ppf(tails))
    spread = np.sqrt((1 - rho**2) * (1 if np.isinf(df) else (df + y**2) / (df + 1)))

    def second(total):
        x = (total - first) / exposures[1]
        below, above = np.maximum(laws[1].cdf(x), 1e-200), np.maximum(laws[1].sf(x), 1e-200)
        other = np.where(below < above, latent.ppf(below), latent.isf(above))
        return x, other, (other - rho * y) / spread

    def beyond(total):
        return integrate.trapezoid(
            weights * given.sf(np.sign(exposures[1]) * second(total)[2]), scores
        )

    total = optimize.brentq(lambda s: beyond(s) - (1 - level), 0, 1e3, xtol=1e-9)
    x, other, standard = second(total)
    density = (
        weights / spread * np.exp(given.logpdf(standard) - latent.logpdf(other)) * laws[1].pdf(x)
    )
    share = density @ first / density.sum()
    return np.array([share, total - share])


def independent_var(level, laws, top, cells=1 << 20):
    """VaR contributions of independent positive losses, by convolution on a grid up to `top`."""
    step = top / cells
    grid = np.arange(cells) * step
    masses = [np.diff(law.cdf(np.r_[0, grid + step / 2])) for law in laws]

    def convolved(first, second):
        return np.fft.irfft(np.fft.rfft(first, 2 * cells) * np.fft.rfft(second, 2 * cells))[:cells]

    before, after = [np.eye(1, cells)[0]], [np.eye(1, cells)[0]]
    for left, right in zip(masses, masses[::-1], strict=True):
        before.append(convolved(before[-1], left))
        after.append(convolved(after[-1], right))
    total = np.interp(level, np.cumsum(before[-1]), grid + step / 2)
    cell, count = round(total / step), len(laws)
    others = (convolved(before[k], after[count - 1 - k])[cell::-1] for k in range(count))
    means = np.array(
        [(grid * mass)[: cell + 1] @ rest for mass, rest in zip(masses, others, strict=True)]
    )
    return total * means / means.sum()


def _archimedean_terms(table, u, v):
    """P(V ≤ v | U = u) and the density, from the textbook closed forms."""
    theta = table["theta"]
    if table["family"] == "clayton":
        inner = u**-theta + v**-theta - 1
        given = u ** (-theta - 1) * inner ** (-1 / theta - 1)
        return given, given * (1 + theta) * v ** (-theta - 1) / inner
    if table["family"] == "gumbel":
        x, y = -np.log(u), -np.log(v)
        norm = (x**theta + y**theta) ** (1 / theta)
        given = np.exp(-norm) * (x / norm) ** (theta - 1) / u
        return given, given * (y / norm) ** (theta - 1) * (1 + (theta - 1) / norm) / v
    whole = np.expm1(-theta) + np.expm1(-theta * u) * np.expm1(-theta * v)
    given = np.exp(-theta * u) * np.expm1(-theta * v) / whole
    return given, -theta * np.expm1(-theta) * np.exp(-theta * (u + v)) / whole**2


def archimedean_pair_var(level, laws, exposures, table):
    """VaR contributions of two positions with SciPy margins and an Archimedean copula."""
    logits = np.linspace(-25, 25, 400_001)
    u, weights = stats.logistic.cdf(logits), stats.logistic.pdf(logits)
    first, flipped = exposures[0] * laws[0].ppf(u), table["survival"]

    def second(total):
        x = (total - first) / exposures[1]
        v = np.clip(laws[1].sf(x) if flipped else laws[1].cdf(x), 1e-60, 1 - 1e-16)
        given, density = _archimedean_terms(table, u[::-1] if flipped else u, v)
        return given if flipped == (exposures[1] > 0) else 1 - given, density * laws[1].pdf(x)

    total = optimize.brentq(
        lambda s: integrate.trapezoid(weights * second(s)[0], logits) - (1 - level), -10, 1e3
    )
    share = np.average(first, weights=weights * second(total)[1])
    return np.array([share, total - share])


def shortfall_on_rows(rows, loss, threshold, nonnegative=False):
    """The cheapest acceptable allocation, by a general optimiser that knows no derivatives."""
    # It can stall on a bound, and the problem is convex, so try without bounds first.
    if nonnegative and (free := shortfall_on_rows(rows, loss, threshold)).min() >= 0:
        return free
    found = optimize.minimize(
        np.sum,
        rows.mean(axis=0) + rows.std(axis=0),
        method="COBYQA",
        constraints=optimize.NonlinearConstraint(
            lambda m: loss(rows - m).mean(), -np.inf, threshold
        ),
        bounds=[(0 if nonnegative else -np.inf, np.inf)] * rows.shape[1],
        options={"final_tr_radius": 1e-7, "maxfev": 5000},
    )
    return found.x
