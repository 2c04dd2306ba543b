"""The GARCH(1,1) likelihood with its analytic gradient.

    y_t = μ + √h_t z_t,    h_t = ω + (α + γ [e < 0]) e² + β h_{t−1},    e = y_{t−1} − μ

z is normal, or Fernández–Steel skew-t standardised to mean 0 and variance 1. Before the sample,
h and the squared shock both equal mean((y − μ)²). Koike and Minami (2019) print y² in the
recursion; this is the usual (y − μ)².

Its coordinates make the constraints a box:

    μ, ω, a + β, a/(a + β), 1/df, log skew, γ/2a,    a = α + γ/2

1/df = 0 stands for normal innovations. γ is the term of Glosten, Jagannathan and Runkle (1993), and
is 0 in plain GARCH.
"""

import math

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import helper, lean_kernel

_TERMS = 16  # that can be multiplied with no overflow
_Y, _VARIANCE, _BY_VARIANCE, _KERNELS = range(4)  # rows for the periods that count
_WHOLE, _INFLOW = 4, 7  # where the first three follow for all periods, and one more


def workspace(y: Floats, kept: Integers) -> Floats:
    """The series and scratch rows, padded with ones. If any periods are `kept`, only they count."""
    work = np.ones((8, (len(y) // _TERMS + 1) * _TERMS))
    counted = y[kept] if len(kept) else y
    work[_Y, : len(counted)], work[_WHOLE, : len(y)] = counted, y
    return work


def variances_in(work: Floats, length: int, kept: Integers) -> Floats:
    """Every period's variance, as `objective` last left it in the workspace."""
    return work[_WHOLE + _VARIANCE if len(kept) else _VARIANCE, :length]


def skew_t_moments(df: float, skew: float) -> tuple[float, float]:
    """The mean and standard deviation of the skewed version of Student's T."""
    log_ratio = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
    mean = 2 * math.sqrt(df / math.pi) / (df - 1) * math.exp(log_ratio) * (skew - 1 / skew)
    return mean, math.sqrt(df / (df - 2) * (skew**2 + skew**-2 - 1) - mean**2)


@helper
def _sum_of_logs(padded: Floats, count: int) -> float:
    total, running = 0.0, 1.0
    for start in range(0, count, _TERMS):
        product = 1.0
        for k in range(_TERMS):
            product *= padded[np.uint64(start + k)]
        running *= product
        if not 1e-50 < running < 1e50:
            total, running = total + math.log(running), 1.0
    return total + math.log(running)


@helper
def _digamma_step(x: float) -> float:
    """ψ(x + ½) − ψ(x)."""
    shift = 0.0
    while x < 16:
        shift += 0.5 / (x * (x + 0.5))
        x += 1
    r = 1 / (x * x)
    return shift + 0.5 / x + r * (1 / 8 - r * (1 / 64 - r * (1 / 128 - r * (17 / 2048))))


@helper
def _innovation_terms(work: Floats, count: int, point: Floats, gradient: Floats) -> float:
    """The innovations' part of the objective and its gradient. If normal, all kernels are 1."""
    df = skew = sd = above = below = 1.0
    absolute = mean = softness = 0.0
    if point[4]:
        df, skew, softness = 1 / point[4], math.exp(point[5]), point[4]
        ratio = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2))
        absolute = 2 * math.sqrt(df / math.pi) / (df - 1) * ratio  # E|T|
        mean, above, below = absolute * (skew - 1 / skew), 1 / (skew * skew), skew * skew
        sd = math.sqrt(df / (df - 2) * (above + below - 1) - mean * mean)
    by_mu = by_mean = by_sd = by_stretch = by_skew = 0.0
    for t in range(count):
        inverse_sd = 1 / math.sqrt(work[_VARIANCE, t])
        z = (work[_Y, t] - point[0]) * inverse_sd
        x = z * sd + mean
        stretched = x * (above if x >= 0 else below)
        kernel = work[_KERNELS, t] = 1 + softness * stretched * x
        score = (1 + softness) * stretched / kernel
        by_mu -= score * inverse_sd
        by_mean += score
        by_sd += score * z
        by_stretch += score * x
        by_skew -= score * abs(x)
        work[_BY_VARIANCE, t] = 0.5 * (1 - score * z * sd) * inverse_sd * inverse_sd
    value = 0.5 * (by_stretch + count * math.log(2 * math.pi))
    if softness:
        logs, digammas = _sum_of_logs(work[_KERNELS], count), 0.5 * _digamma_step(df / 2)
        by_sd -= count / sd
        mean_by_df = mean * (0.5 / df - 1 / (df - 1) + digammas)
        sd_by_df = ((1 - above - below) / ((df - 2) * (df - 2)) - mean * mean_by_df) / sd
        mean_by_skew = absolute * (skew + 1 / skew)
        sd_by_skew = (df / (df - 2) * (below - above) - mean * mean_by_skew) / sd
        by_df = 0.5 * logs - 0.5 * by_stretch / df - count * (digammas - 0.5 / df)
        by_skew += count * (skew - 1 / skew) / (skew + 1 / skew)
        gradient[4] = -df * df * (by_df + by_mean * mean_by_df + by_sd * sd_by_df)
        gradient[5] = by_skew + by_mean * mean_by_skew + by_sd * sd_by_skew
        peak = absolute * (df - 1) / (2 * df)  # Student's density at 0
        value = 0.5 * (df + 1) * logs - count * math.log(2 / (skew + 1 / skew) * sd * peak)
    gradient[0] = by_mu * sd
    return value


@lean_kernel
def objective(work: Floats, n: int, kept: Integers, point: Floats, gradient: Floats) -> float:
    """Minus the log-likelihood of the `n` periods in a `workspace`. Fills `gradient`."""
    mu, omega, persistence, share, lean = point[0], point[1], point[2], point[3], point[6]
    alpha, beta = persistence * share, persistence * (1 - share)
    whole, count = (_WHOLE, len(kept)) if len(kept) else (0, n)
    y, variance, by_variance = work[whole], work[whole + _VARIANCE], work[whole + _BY_VARIANCE]
    inflow, mean_shock, start, square = work[_INFLOW], 0.0, 0.0, beta * beta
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
    for k in range(len(kept)):
        work[_VARIANCE, k] = variance[kept[k]]

    value = _innovation_terms(work, count, point, gradient)

    if whole:
        for t in range(n):
            by_variance[t] = 0.0
        for k in range(len(kept)):
            by_variance[kept[k]] = work[_BY_VARIANCE, k]
    # Backwards, so that by_variance[t] includes h_t's effect on every later variance.
    carried = 0.0
    for t in range(n - 1, 0, -2):
        own = by_variance[t]
        by_variance[t] = own + beta * carried
        carried = (by_variance[t - 1] + beta * own) + square * carried
        by_variance[t - 1] = carried
    if n % 2:
        carried = by_variance[0] = by_variance[0] + beta * carried
    by_shock, by_omega = carried * persistence * mean_shock, carried
    by_alpha = by_beta = by_lean = 0.0
    for t in range(n - 1):
        shock, later = y[t] - mu, by_variance[t + 1]
        leaning = later * (shock - lean * abs(shock))
        by_shock += leaning * alpha
        by_omega += later
        by_alpha += leaning * shock
        by_lean -= later * shock * abs(shock)
        by_beta += later * variance[t]
    gradient[0] -= 2 * by_shock
    gradient[1] = by_omega
    gradient[2] = share * by_alpha + (1 - share) * by_beta + carried * start
    gradient[3] = persistence * (by_alpha - by_beta)
    gradient[6] = alpha * by_lean
    return value + 0.5 * _sum_of_logs(work[_VARIANCE], count)
