"""Zeros, layers, spliced tails and sums of claims, against closed forms and Panjer's recursion."""

import json
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from riskalloc.models import (
    Compound,
    Constant,
    Exponential,
    Gamma,
    InputError,
    Layered,
    Lognormal,
    NegativeBinomial,
    Normal,
    Pareto,
    Poisson,
    Spliced,
    ZeroInflated,
)
from riskalloc.models.margins import margin_from
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.models.measures.standalone import risk_of

TAILS = 10.0 ** -np.array([1, 2, 3, 5, 7, 9])
CLAIMS = {"family": "compound", "frequency": {"family": "poisson", "mean": 2}}
GAMMA = {"family": "gamma", "shape": 2}


def counts_of(frequency):
    if not frequency.dispersion:
        return stats.poisson(frequency.mean)
    return stats.nbinom(frequency.mean / frequency.dispersion, 1 / (1 + frequency.dispersion))


@pytest.mark.parametrize(
    ("frequency", "shape"),
    [
        (Poisson(8), 1.5),
        (Poisson(0.3), 10),
        (Poisson(3), 0.1),
        (Poisson(5), 400),
        (Poisson(2000), 2),
        (NegativeBinomial(2, 6), 3),
        (NegativeBinomial(500, 50_000), 1),
    ],
)
def test_sums_of_gamma_claims_have_their_closed_form(frequency, shape):
    margin, law = Compound(frequency, Gamma(shape, 0.5)), counts_of(frequency)
    counts, losses = np.arange(1, law.isf(1e-15) + 50), margin.upper_quantile(TAILS)
    exact = special.gammaincc(shape * counts, 0.5 * losses[:, None]) @ law.pmf(counts)
    assert_allclose(exact, TAILS, rtol=1e-4)
    assert abs(exact[1] / TAILS[1] - 1) < margin.numerical_error < 1e-4
    assert margin.cdf(np.array(0.0)) == pytest.approx(law.pmf(0), abs=1e-10)


def panjer(mean, severity, step, size):
    """P(S > (k + ½) step) for Poisson counts, with each claim rounded to the grid."""
    claims = -np.diff(severity.survival((np.arange(size) + 0.5) * step), prepend=1)
    masses, weighted = np.zeros(size), claims * np.arange(size)
    masses[0] = np.exp(-mean * (1 - claims[0]))
    for k in range(1, size):
        masses[k] = mean / k * weighted[1 : k + 1] @ masses[:k][::-1]
    return 1 - np.cumsum(masses)


@pytest.mark.parametrize(
    ("severity", "step"),
    [
        (Lognormal(0, 0.7), 0.005),
        (Layered(Pareto(1.5, 2), 2, 5), 0.005),
        (Layered(Lognormal(0.5, 0.6), 2, 5, net=True), 0.005),
    ],
)
def test_sums_agree_with_panjers_recursion(severity, step):
    margin, beyond = Compound(Poisson(3), severity), panjer(3, severity, step, 18_000)
    # Rounding blurs an atom, so its neighbours are left out.
    places = np.arange(50, len(beyond), 100)
    places = places[beyond[places] > 5e-10]
    assert beyond[places[-1]] < 2e-9
    assert_allclose(margin.survival((places + 0.5) * step), beyond[places], rtol=2e-3)


def test_a_heavy_tail_ends_as_its_largest_claim_does():
    margin = Compound(Poisson(50), severity := Pareto(1.2))
    far = margin.upper_quantile(np.array([1e-9, 1e-14]))
    assert_allclose(50 * severity.survival(far), [1e-9, 1e-14], rtol=1e-4)
    measure = RiskMeasure.of("wang", loading=0)
    assert risk_of(margin, 1, measure) == pytest.approx(250, rel=1e-5)


def test_exhausted_claims_are_atoms():
    margin, atoms = Compound(Poisson(2), Layered(Exponential(1), 1, 0.5)), np.arange(4) * 0.5
    at_limit, within = np.exp(-1.5), np.exp(-1) - np.exp(-1.5)
    exact = stats.poisson(2 * at_limit).pmf(range(4)) * np.exp(-2 * within)
    assert_allclose(margin.cdf(atoms) - margin.cdf(atoms - 1e-12), exact, rtol=1e-7)
    assert margin.quantile(margin.cdf(atoms) - exact / 2).tolist() == atoms.tolist()
    counted = Compound(NegativeBinomial(4, 9), Constant(2.5))
    assert_allclose(counted.upper_quantile(TAILS), 2.5 * counts_of(counted.frequency).isf(TAILS))


@pytest.mark.parametrize(
    "margin",
    [
        ZeroInflated(Lognormal(1, 0.8), 0.995),
        ZeroInflated(Normal(1, 2), 0.3),
        Layered(Pareto(1.5, 2), 2, 50),
        ZeroInflated(Layered(Gamma(2), 1, 3, net=True), 0.2),
        Spliced(Lognormal(0, 1), 3, 0.1, 0.2, 2),
        Compound(NegativeBinomial(2, 5), Layered(Gamma(2), 1, 2)),
    ],
    ids=lambda margin: type(margin).__name__,
)
def test_quantiles_means_and_tables_follow_from_the_survival_function(margin):
    def beyond(start):
        edges = np.unique(
            np.r_[start, margin.atoms[margin.atoms > start], start + 4.0 ** np.arange(9)]
        )
        return sum(
            integrate.quad(lambda x: float(margin.survival(np.array(x))), *ends, epsrel=1e-6)[0]
            for ends in pairwise(edges)
        )

    chances = np.array([0.9, 0.5, 0.1, 0.01, 1e-3, 1e-6])
    losses = margin.upper_quantile(chances)
    assert (margin.survival(losses) <= chances * (1 + 1e-9)).all()
    assert (margin.survival(losses - 1e-6) >= chances).all()
    assert_allclose(margin.quantile(1 - chances), losses, rtol=1e-7)
    gains = integrate.quad(lambda x: float(margin.cdf(np.array(x))), -40, 0)[0]
    assert margin.mean == pytest.approx(beyond(0) - gains, rel=1e-5)
    shortfall = losses[3] + beyond(losses[3]) / 0.01
    assert risk_of(margin, 1, RiskMeasure.of("es", 0.99)) == pytest.approx(shortfall, rel=1e-5)
    assert margin_from(json.loads(json.dumps(margin.to_table()))) == margin


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (GAMMA | {"zero": -0.1}, "zero must be a probability"),
        (GAMMA | {"zero": 1.5}, "zero must be a probability"),
        (GAMMA | {"layer": {"limit": -5}}, "limit must be above 0"),
        (GAMMA | {"layer": 5}, "layer: it must be a table"),
        (GAMMA | {"layer": {"limit": 5}, "net_of": {"attachment": 1}}, "not several"),
        (CLAIMS | {"severity": {"family": "normal"}}, "a claim is negative"),
        (CLAIMS | {"severity": {"family": "gama"}}, "severity: unknown family"),
        (CLAIMS | {"severity": GAMMA | {"layer": {"attachment": 90}}}, "next to no claim"),
        (
            CLAIMS
            | {
                "severity": GAMMA,
                "frequency": {"family": "negative_binomial", "mean": 3, "variance": 2},
            },
            "the variance, 2, is below the mean, 3",
        ),
    ],
)
def test_what_cannot_be_is_named(table, words):
    with pytest.raises(InputError, match=words):
        margin_from(table)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("count", "severity"), [(1e308, Lognormal(0, 1)), (9, Gamma(1e308, 1))])
def test_claims_beyond_the_range_of_floats_are_refused(count, severity):
    with pytest.raises(InputError, match="cannot be computed"):
        Compound(Poisson(count), severity).quantile(np.array(0.5))
