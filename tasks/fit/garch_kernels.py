"""The GARCH(1,1) likelihood with its analytic gradient, and a bounded quasi-Newton search on it.

    y_t = μ + √h_t z_t,    h_t = ω + (α + γ [e < 0]) e² + β h_{t−1},    e = y_{t−1} − μ

z is normal, or Fernández–Steel skew-t standardised to mean 0 and variance 1. Before the sample,
h and the squared shock both equal mean((y − μ)²). Koike and Minami (2019) print y² in the
recursion; this is the usual (y − μ)².

The search is compiled too, because a step of SciPy's optimisers costs several times the
likelihood itself and holds the interpreter lock. Its coordinates make the constraints a box:

    μ, ω, a + β, a/(a + β), 1/df, log skew, γ/2a,    a = α + γ/2

Of the first `count`, those are free whose bounds differ. 1/df = 0 stands for normal innovations.
γ is the term of Glosten, Jagannathan and Runkle (1993), and is 0 in plain GARCH.
"""

import math

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import inlined, kernel

_TERMS_PER_LOG = 16
_MOST_STEPS = 200


@kernel
def workspace(length: int) -> Floats:
    """Scratch rows for a series of `length`, padded with ones to whole products."""
    return np.ones((5, (length // _TERMS_PER_LOG + 1) * _TERMS_PER_LOG))


@kernel
def _sum_of_logs(padded: Floats, products: Floats) -> float:
    width = len(padded) // _TERMS_PER_LOG
    for j in range(width):
        products[j] = 1.0
    for k in range(_TERMS_PER_LOG):
        terms = padded[k * width : (k + 1) * width]
        for j in range(width):
            products[j] *= terms[j]
    total = 0.0
    for j in range(width):
        total += math.log(products[j])
    return total


@inlined
def _digamma(x: float) -> float:
    shift = 0.0
    while x < 12:
        shift += 1 / x
        x += 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return math.log(x) - 0.5 / x - series - shift


@kernel
def skew_t_moments(df: float, skew: float) -> tuple[float, float, float]:
    """E|T| for Student's T, and the mean and standard deviation of its skewed version."""
    log_ratio = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
    absolute = 2 * math.sqrt(df / math.pi) / (df - 1) * math.exp(log_ratio)
    mean = absolute * (skew - 1 / skew)
    return absolute, mean, math.sqrt(df / (df - 2) * (skew**2 + skew**-2 - 1) - mean**2)


@kernel
def _normal_terms(y: Floats, mu: float, gradient: Floats, work: Floats) -> float:
    variance, by_variance = work[0], work[1]
    squares = by_mean = 0.0
    for t in range(len(y)):
        precision = 1 / variance[t]
        shock = y[t] - mu
        square = shock * shock * precision
        squares += square
        by_mean -= shock * precision
        by_variance[t] = 0.5 * (1 - square) * precision
    gradient[0] = by_mean
    return 0.5 * (squares + len(y) * math.log(2 * math.pi))


@kernel
def _skew_t_terms(y: Floats, point: Floats, gradient: Floats, work: Floats) -> float:
    n, mu, df, skew = len(y), point[0], 1 / point[4], math.exp(point[5])
    absolute, mean, sd = skew_t_moments(df, skew)
    variance, by_variance, kernels = work[0], work[1], work[2]
    above, below = 1 / (skew * skew * df), skew * skew / df
    by_mu = by_mean = by_sd = by_stretch = by_skew = 0.0
    for t in range(n):
        inverse_sd = 1 / math.sqrt(variance[t])
        z = (y[t] - mu) * inverse_sd
        x = z * sd + mean
        stretch = above if x >= 0 else below
        kernels[t] = 1 + stretch * x * x
        score = (df + 1) * stretch * x / kernels[t]
        by_mu -= score * inverse_sd
        by_mean += score
        by_sd += score * z
        by_stretch += score * x
        by_skew -= score * abs(x)
        by_variance[t] = 0.5 * (1 - score * z * sd) * inverse_sd * inverse_sd
    logs = _sum_of_logs(kernels, work[3])
    by_sd -= n / sd

    digammas = 0.5 * (_digamma((df + 1) / 2) - _digamma(df / 2))
    mean_by_df = mean * (0.5 / df - 1 / (df - 1) + digammas)
    sd_by_df = (-(skew**2 + skew**-2 - 1) / (df - 2) ** 2 - mean * mean_by_df) / sd
    mean_by_skew = absolute * (skew + 1 / skew)
    sd_by_skew = (df / (df - 2) * (skew**2 - skew**-2) - mean * mean_by_skew) / sd
    by_df = 0.5 * logs - 0.5 * by_stretch / df - n * (digammas - 0.5 / df)
    by_skew += n * (skew - 1 / skew) / (skew + 1 / skew)
    gradient[0] = by_mu * sd
    gradient[4] = -df * df * (by_df + by_mean * mean_by_df + by_sd * sd_by_df)
    gradient[5] = by_skew + by_mean * mean_by_skew + by_sd * sd_by_skew
    peak = absolute * (df - 1) / (2 * df)  # Student's density at 0
    return 0.5 * (df + 1) * logs - n * math.log(2 / (skew + 1 / skew) * sd * peak)


@kernel
def _terms(y: Floats, point: Floats, gradient: Floats, work: Floats) -> float:
    if point[4] == 0:
        return _normal_terms(y, point[0], gradient, work)
    return _skew_t_terms(y, point, gradient, work)


@kernel
def objective(y: Floats, point: Floats, gradient: Floats, work: Floats, kept: Integers) -> float:
    """Minus the log-likelihood. Fills `gradient`, and `work[0]` with the variances.

    If any periods are `kept`, only their terms count. All still move the variance.
    """
    n, mu, omega, persistence, share = len(y), point[0], point[1], point[2], point[3]
    alpha, beta, lean = persistence * share, persistence * (1 - share), point[6]
    variance, by_variance, inflow = work[0], work[1], work[4]
    mean_shock, start, square = 0.0, 0.0, beta * beta
    for t in range(n):
        shock = y[t] - mu
        mean_shock += shock
        start += shock * shock
        inflow[t] = omega + alpha * shock * (shock - lean * abs(shock))
    mean_shock /= n
    start /= n
    current = omega + persistence * start
    # Two steps at a time, here and below, since each must wait for the one before.
    for t in range(0, n - 1, 2):
        variance[t], variance[t + 1] = current, inflow[t] + beta * current
        current = (inflow[t + 1] + beta * inflow[t]) + square * current
    if n % 2:
        variance[n - 1] = current

    counted, own_work = y, work
    if len(kept):
        counted, own_work = np.empty(len(kept)), workspace(len(kept))
        for k, t in enumerate(kept):
            counted[k], own_work[0, k] = y[t], variance[t]
    value = _terms(counted, point, gradient, own_work)
    if len(kept):
        by_variance[:] = 0
        for k, t in enumerate(kept):
            by_variance[t] = own_work[1, k]

    # Backwards, so that by_variance[t] includes h_t's effect on every later variance.
    carried = 0.0
    for t in range(n - 1, 0, -2):
        own = by_variance[t]
        by_variance[t] = own + beta * carried
        carried = (by_variance[t - 1] + beta * own) + square * carried
        by_variance[t - 1] = carried
    if n % 2:
        carried = by_variance[0] = by_variance[0] + beta * carried
    by_mu, by_omega, by_alpha, by_beta = carried * persistence * mean_shock, carried, 0.0, 0.0
    later, by_lean = by_variance[1:], 0.0
    for t in range(n - 1):
        shock = y[t] - mu
        leaning = later[t] * (shock - lean * abs(shock))
        by_mu += leaning * alpha
        by_omega += later[t]
        by_alpha += leaning * shock
        by_lean -= later[t] * shock * abs(shock)
        by_beta += later[t] * variance[t]
    gradient[0] -= 2 * by_mu
    gradient[1] = by_omega
    gradient[2] = share * by_alpha + (1 - share) * by_beta + carried * start
    gradient[3] = persistence * (by_alpha - by_beta)
    gradient[6] = alpha * by_lean
    return value + 0.5 * _sum_of_logs(own_work[0], own_work[3])


@kernel
def _measure_hessian(
    y: Floats, point: Floats, gradient: Floats, hessian: Floats, box: Floats, work: Floats,
    kept: Integers,
) -> None:  # fmt: skip
    count = len(hessian)
    moved = np.zeros(7)
    for i in range(count):
        if box[0, i] == box[1, i]:
            for j in range(count):
                hessian[i, j] = 1.0 * (i == j)
            continue
        here = point[i]
        step = 1e-5 * (here + 1e-5) if i == 1 else 1e-7
        if here + step > box[1, i]:
            step = -step
        point[i] = here + step
        objective(y, point, moved, work, kept)
        point[i] = here
        for j in range(count):
            hessian[i, j] = (moved[j] - gradient[j]) / step
    for i in range(count):
        for j in range(i):
            hessian[i, j] = hessian[j, i] = 0.5 * (hessian[i, j] + hessian[j, i])


@kernel
def _solve(hessian: Floats, gradient: Floats, free: Floats, step: Floats, rows: Floats) -> bool:
    """Newton's step in the free coordinates. False if the Hessian is not positive there."""
    count = len(hessian)
    for i in range(count):
        step[i] = -gradient[i] * free[i]
        for j in range(count):
            rows[i, j] = hessian[i, j] * free[i] * free[j]
        rows[i, i] += 1 - free[i]
    for i in range(count):
        if not rows[i, i] > 1e-10 * abs(hessian[i, i]) * free[i]:
            return False
        for j in range(count):
            if j != i:
                factor = rows[j, i] / rows[i, i]
                step[j] -= factor * step[i]
                for k in range(i, count):
                    rows[j, k] -= factor * rows[i, k]
    for i in range(count):
        step[i] /= rows[i, i]
    return True


@kernel
def _choose_step(
    point: Floats, gradient: Floats, hessian: Floats, box: Floats, step: Floats
) -> float:
    """A descent step that stays off the bounds already reached. Returns twice its expected gain."""
    count = len(hessian)
    free, rows = np.ones(count), np.zeros((count, count))
    for i in range(count):
        step[i], free[i] = -gradient[i], 1.0 * (box[0, i] < box[1, i])
    damping = 1e-4
    for attempt in range(40):
        settled = attempt > 0
        for i in range(count):
            if (point[i] <= box[0, i] and step[i] < 0) or (point[i] >= box[1, i] and step[i] > 0):
                free[i] = 0.0
                settled = False
        if settled:
            gain = 0.0
            for i in range(count):
                gain -= gradient[i] * step[i]
            return gain
        while not _solve(hessian, gradient, free, step, rows):
            for i in range(count):
                hessian[i, i] += damping * (abs(hessian[i, i]) + 1)
            damping *= 4
            if damping > 1e12:
                return math.nan
    return math.nan


@kernel
def _update_hessian(hessian: Floats, moved: Floats, change: Floats) -> None:
    """The BFGS update, skipped where it would spoil positive definiteness."""
    count = len(hessian)
    expected = np.zeros(count)
    curvature = expected_curvature = 0.0
    for i in range(count):
        for j in range(count):
            expected[i] += hessian[i, j] * moved[j]
        curvature += change[i] * moved[i]
        expected_curvature += expected[i] * moved[i]
    if expected_curvature > 0 and curvature > 1e-3 * expected_curvature:
        for i in range(count):
            for j in range(count):
                hessian[i, j] += change[i] * change[j] / curvature
                hessian[i, j] -= expected[i] * expected[j] / expected_curvature


@kernel
def minimise(
    y: Floats,
    point: Floats,
    count: int,
    box: Floats,
    tolerance: float,
    work: Floats,
    kept: Integers,
) -> tuple[float, bool]:
    """Move `point` to a local minimum of `objective`. Returns the value, and if it converged.

    Convergence means that Newton's method, with a freshly measured Hessian, expects to gain less
    than `tolerance` in log-likelihood.
    """
    gradient, trial_gradient, step, trial = np.zeros(7), np.zeros(7), np.zeros(7), point.copy()
    hessian = np.zeros((count, count))
    value = objective(y, point, gradient, work, kept)
    age = _MOST_STEPS
    for _ in range(_MOST_STEPS):
        if age >= 8:
            _measure_hessian(y, point, gradient, hessian, box, work, kept)
            age = 0
        gain = _choose_step(point, gradient, hessian, box, step)
        if not gain >= 0:
            return value, False
        length = 1.0
        for i in range(count):
            # ω may only shrink by steps, since the likelihood is nearly singular at its bound.
            lowest = max(box[0, i], 0.1 * point[i]) if i == 1 else box[0, i]
            if step[i] != 0:
                edge = box[1, i] if step[i] > 0 else lowest
                length = min(length, (edge - point[i]) / step[i] * (1 + 1e-12))
        trial_value, improved = value, False
        for _ in range(12):
            for i in range(count):
                trial[i] = min(max(point[i] + length * step[i], box[0, i]), box[1, i])
            trial_value = objective(y, trial, trial_gradient, work, kept)
            improved = trial_value <= value - 1e-4 * length * gain + 1e-13 * abs(value)
            if improved:
                break
            length *= 0.3
        if improved:
            for i in range(count):
                step[i], point[i] = trial[i] - point[i], trial[i]
                gradient[i], trial_gradient[i] = trial_gradient[i], trial_gradient[i] - gradient[i]
            value = trial_value
            _update_hessian(hessian, step, trial_gradient)
        if age == 0 and (gain < tolerance or not improved):
            return value, gain < max(tolerance, 1e-4)
        age = age + 1 if improved and gain >= tolerance else _MOST_STEPS
    return value, False
