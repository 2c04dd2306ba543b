"""Copulas against statsmodels, 60-digit arithmetic, numerical derivatives and their own draws."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.distributions.copula import api as outside

from riskalloc.models import (
    ClaytonCopula,
    FrankCopula,
    Gamma,
    GaussianCopula,
    GumbelCopula,
    Independence,
    InputError,
    Lognormal,
    Model,
    NestedClaytonCopula,
    NestedFrankCopula,
    NestedGumbelCopula,
    Normal,
    Pareto,
    SkewT,
    TCopula,
)

FOUR_SIGMA = 2 * stats.norm.sf(4)
CORR = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])


def nested(size, family=NestedClaytonCopula, thetas=(0.6, 2, 0.9), **more):
    names = tuple(f"X{k}" for k in range(size))
    groups = [{"assets": names[: size // 2 + 1], "theta": thetas[1]}]
    groups += [{"assets": names[size // 2 + 2 :], "theta": thetas[2]}]
    return family(thetas[0], groups, **more).for_assets(names)


def every_copula(size):
    corr = 0.3 + 0.7 * np.eye(size)
    return {
        "independence": Independence(),
        "gaussian": GaussianCopula(corr),
        "t": TCopula(corr, 4),
        "clayton": ClaytonCopula(2),
        "survival clayton": ClaytonCopula(0.5, survival=True),
        "gumbel": GumbelCopula(1.25),
        "survival gumbel": GumbelCopula(3, survival=True),
        "frank": FrankCopula(5),
        "nested": nested(size),
        "survival nested": nested(size, survival=True),
        "nested gumbel": nested(size, NestedGumbelCopula, (1.25, 2, 1.5)),
    }


NAMES = list(every_copula(3))


@pytest.mark.parametrize(
    ("copula", "twin"),
    [
        (ClaytonCopula(2), outside.ClaytonCopula(2, k_dim=3)),
        (GumbelCopula(1.7), outside.GumbelCopula(1.7, k_dim=3)),
        (FrankCopula(4), outside.FrankCopula(4, k_dim=3)),
        (FrankCopula(-4), outside.FrankCopula(-4, k_dim=2)),
        (GaussianCopula(CORR), outside.GaussianCopula(CORR, k_dim=3)),
        (TCopula(CORR, 4), outside.StudentTCopula(CORR, 4, k_dim=3)),
    ],
)
def test_densities_match_statsmodels(copula, twin):
    points = np.random.default_rng(0).uniform(0.01, 0.99, (50, twin.k_dim))
    assert_allclose(np.exp(copula.log_density(special.logit(points))), twin.pdf(points), rtol=1e-8)


def precise_cdf(name):
    def archimedean(generator, inverse):
        return lambda *u: generator(sum(map(inverse, u)))

    def clayton(theta):
        return archimedean(lambda t: (1 + t) ** (-1 / mpmath.mpf(theta)), lambda u: u**-theta - 1)

    def gumbel(theta):
        return archimedean(
            lambda t: mpmath.exp(-(t ** (1 / mpmath.mpf(theta)))),
            lambda u: (-mpmath.log(u)) ** theta,
        )

    return {
        "clayton": clayton(2),
        "gumbel": gumbel(1.25),
        "frank": archimedean(
            lambda t: -mpmath.log1p(mpmath.expm1(-5) * mpmath.exp(-t)) / 5,
            lambda u: -mpmath.log(mpmath.expm1(-5 * u) / mpmath.expm1(-5)),
        ),
        "nested": lambda a, b, c: clayton(0.6)(clayton(2)(a, b), c),
        "nested gumbel": lambda a, b, c: gumbel(1.25)(gumbel(2)(a, b), c),
    }[name]


@pytest.mark.parametrize("name", ["clayton", "gumbel", "frank", "nested", "nested gumbel"])
@pytest.mark.parametrize("logits", [(0.3, -1, 2), (28, 27, 29), (-28, -27, -26), (28, -28, 1)])
def test_densities_and_conditionals_hold_at_tail_probabilities_of_1e_12(name, logits):
    copula, cdf, logits = every_copula(3)[name], precise_cdf(name), np.array(logits, float)
    with mpmath.workdps(150):
        point = [1 / (1 + mpmath.exp(-x)) for x in logits]
        density = mpmath.diff(cdf, point, (1, 1, 1))
        below, whole = (mpmath.diff(cdf, [u, *point[1:]], (0, 1, 1)) for u in (point[0], 1))
        expected = float(mpmath.log(density)), float(mpmath.log(below / (whole - below)))
    assert_allclose(
        [copula.log_density(logits), copula.conditional(logits, 0)], expected, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [4, 500])
def test_gradients_and_conditionals_match_the_density(name, size):
    copula, rng = every_copula(size)[name], np.random.default_rng(0)
    logits = copula.sample(rng, 3, size) + np.array([[0], [27], [-27]])
    direction, step = rng.standard_normal(size) / np.sqrt(size), 1e-4
    ahead, behind = (copula.log_density(logits + h * direction) for h in (step, -step))
    assert_allclose(
        copula.gradient(logits) @ direction, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-5
    )

    wanted = np.array([-27.0, 0.5, 27.0])
    logits[:, 1] = copula.conditional_quantile(logits, 1, wanted)
    assert_allclose(copula.conditional(logits, 1), wanted, atol=1e-6)
    ahead, behind = (copula.conditional(logits + h * np.eye(size)[1], 1) for h in (step, -step))
    others = np.delete(np.arange(size), 1)
    log_density = copula.log_density(logits) - copula.select(others).log_density(logits[:, others])
    rates = stats.logistic.logpdf(logits[:, 1]) - stats.logistic.logpdf(wanted)
    assert_allclose((ahead - behind) / (2 * step), np.exp(log_density + rates), rtol=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_draws_pass_through_the_conditionals_as_independent_uniforms(name):
    copula = every_copula(5)[name]
    logits = copula.sample(np.random.default_rng(0), 20_000, 5)
    for size in range(1, 6):
        ranks = copula.select(np.arange(size)).conditional(logits[:, :size], size - 1)
        assert stats.kstest(ranks, "logistic").pvalue > FOUR_SIGMA / 5


GENERATORS = [ClaytonCopula(x) for x in (0.01, 0.5, 2, 50)]
GENERATORS += [GumbelCopula(x) for x in (1, 1.001, 1.25, 3, 50)]
GENERATORS += [FrankCopula(x) for x in (0.1, 5, 12, 100)]


@pytest.mark.parametrize("copula", GENERATORS, ids=repr)
def test_the_frailtys_quantiles_have_the_generator_as_laplace_transform(copula):
    grid = np.linspace(-80, 80, 2_000_001)
    log_frailty, masses = copula.frailty_at(grid), stats.logistic.pdf(grid) * (grid[1] - grid[0])
    for logit in (-20.0, -3.0, 0.0, 3.0, 20.0):
        rates = np.exp(np.minimum(log_frailty + copula.log_argument(np.array(logit)), 700))
        odds = (masses @ np.exp(-rates)) / (masses @ -np.expm1(-rates))
        assert np.log(odds) == pytest.approx(logit, abs=1e-4 if copula.family == "frank" else 1e-5)


def test_a_model_is_its_margins_joined_by_its_copula():
    laws = [stats.lomax(3, scale=2), stats.lognorm(0.8), stats.gamma(2.5)]
    margins = {"A": Pareto(3, 2), "B": Lognormal(0, 0.8), "C": Gamma(2.5)}
    model = Model(margins, ClaytonCopula(2, survival=True))
    losses = model.sample(20, 0)
    survivals = np.column_stack([law.sf(x) for law, x in zip(laws, losses.T, strict=True)])
    own = sum(law.logpdf(x) for law, x in zip(laws, losses.T, strict=True))
    assert_allclose(model.log_density(losses), own + outside.ClaytonCopula(2, 3).logpdf(survivals))
    assert model.log_density(np.array([-1.0, 1, 1])) == -np.inf
    given = model.conditional("B", losses)
    assert_allclose(given.survival(given.upper_quantile(1e-12)), 1e-12, rtol=1e-7)
    assert_allclose(given.quantile(given.cdf(losses[:, 1])), losses[:, 1], rtol=1e-7)
    assert not given.cdf(-1.0).any()


@pytest.mark.parametrize("name", NAMES)
def test_a_models_gradient_matches_differences(name):
    margins = [SkewT(4, 1.4, 1, 2), Normal(1, 2), Pareto(2), Lognormal(), Gamma(3), stats.fisk(3)]
    model = Model({f"X{k}": m for k, m in enumerate(margins)}, every_copula(6)[name])
    losses = model.sample(10, 0)
    steps = 1e-6 * np.abs(losses)[:, None] * np.eye(6)
    changes = model.log_density(losses[:, None] + steps) - model.log_density(
        losses[:, None] - steps
    )
    assert_allclose(model.gradient(losses), changes / (2e-6 * np.abs(losses)), rtol=1e-4, atol=1e-5)


def group(assets, theta):
    return {"assets": list(assets), "theta": theta}


@pytest.mark.parametrize(
    ("copula", "words"),
    [
        ({"family": "clayton", "theta": -1}, "above 0"),
        ({"family": "gumbel", "theta": 0.9}, "at least 1"),
        ({"family": "gumbel", "theta": 1e6}, "at most 200"),
        ({"family": "frank", "theta": 0}, "independence"),
        ({"family": "frank", "theta": -2}, "more than two assets"),
        ({"family": "clayton", "theta": 1, "survival": "yes"}, "true or false"),
        ({"family": "nested_clayton", "theta": 2, "groups": [group("AB", 1)]}, "the outer one"),
        ({"family": "nested_clayton", "theta": 1, "groups": [group("AD", 2)]}, "'D'.*no margin"),
        ({"family": "nested_clayton", "theta": 1, "groups": [group("AB", 2)] * 2}, "twice"),
    ],
)
def test_impossible_parameters_are_named(copula, words):
    with pytest.raises(InputError, match=f"model.copula: .*{words}"):
        Model.from_dict({"margins": {a: {"family": "normal"} for a in "ABC"}, "copula": copula})


@pytest.mark.parametrize("thetas", [(0.5, 3), (2, 6), (3, 3), (9, 14)])
def test_nested_frank_draws_follow_its_distribution_function(thetas):
    def frank(theta, u, v):
        return -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta

    def cdf(a, b, c):
        return frank(thetas[0], frank(thetas[1], a, b), c)

    copula, count = nested(3, NestedFrankCopula, (*thetas, thetas[1])), 40_000
    rng, step = np.random.default_rng(0), 1e-4
    for corner in np.array([[0.3, 0.4, 0.5], [0.9, 0.85, 0.8], [0.97, 0.95, 0.99]]):
        pairs = [(copula.sample(rng, count, 3), cdf(*corner), [0, 1, 2])]
        for k, move in enumerate(step * np.eye(3)):
            given = np.full(count, k), np.full(count, special.logit(corner[k]))
            slope = (cdf(*corner + move) - cdf(*corner - move)) / (2 * step)
            pairs.append((copula.sample_given(rng, *given), slope, np.flatnonzero(move == 0)))
        for logits, wanted, free in pairs:
            found = (special.expit(logits) < corner)[:, free].all(axis=1).mean()
            assert abs(found - wanted) < 4 * np.sqrt(wanted * (1 - wanted) / count)


def test_a_nearly_valid_matrix_becomes_the_nearest_one():
    stated = np.array([[1, 0.9, 0.6, 0.2], [0.9, 1, 0.9, 0.2], [0.6, 0.9, 1, 0], [0.2, 0.2, 0, 1]])
    copula, upper = GaussianCopula(stated), np.triu_indices(4, 1)

    def least_eigenvalue(entries):
        matrix = np.eye(4)
        matrix[upper] = entries
        return np.linalg.eigvalsh(matrix.T)[0]

    best = optimize.minimize(
        lambda x: 1e3 * np.sum((x - stated[upper]) ** 2),
        stated[upper],
        constraints={"type": "ineq", "fun": least_eigenvalue},
        tol=1e-12,
    )
    assert_allclose(copula.corr[upper], best.x, atol=1e-5)
    assert "row 2, column 3 from 0.9 to 0.89" in copula.notes[0]
