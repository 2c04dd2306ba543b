import numpy as np
import pytest
from scipy import integrate, special, stats

from riskalloc.models import InputError, Model, Normal, SkewTCopula, TCopula
from riskalloc.models.copulas.skew_latent import SkewLatent

CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
COPULA = SkewTCopula(CORR, 6, [0.8, 0.5, -0.4])
LOGITS = np.array([[0.3, -1.2, 2.0], [4.0, 5.0, -3.0], [-5.0, -2.0, 1.0]])


def density(y, skew, df):
    """That of Azzalini and Capitanio (2003), in one dimension."""
    reading = skew / np.sqrt(1 - skew**2) * y * np.sqrt((df + 1) / (df + y**2))
    return 2 * stats.t.pdf(y, df) * stats.t.cdf(reading, df + 1)


@pytest.mark.parametrize("df", [2.5, 8, 60])
@pytest.mark.parametrize("skew", [-0.97, -0.3, 0, 0.8])
def test_the_latent_law_keeps_its_precision_in_both_tails(skew, df):
    law, logits = SkewLatent(df, skew), np.array([-34, -12, -2, -0.1, 0.1, 2, 12, 34])
    points = law.at_logit(logits)
    assert law.logit(points) == pytest.approx(logits, abs=1e-9)
    assert np.exp(law.log_density(points)) == pytest.approx(density(points, skew, df))
    for logit, point in zip(logits, points, strict=True):
        step = np.sign(logit) * max(abs(point), 1)
        tail, _ = integrate.quad(
            lambda u, y=point, h=step: density(y + h * u, skew, df) * abs(h), 0, np.inf, epsabs=0
        )
        assert tail == pytest.approx(special.expit(-abs(logit)), rel=1e-6, abs=0)


def test_the_density_is_that_of_a_t_vector_given_a_hidden_coordinate():
    joint = np.block([[CORR, COPULA.skew[:, None]], [COPULA.skew, np.ones(1)]])
    law = stats.multivariate_t(shape=joint, df=6)
    for logits, y in zip(LOGITS, COPULA.laws.at_logit(LOGITS), strict=True):
        whole = 2 * integrate.quad(lambda z, y=y: law.pdf([*y, z]), 0, np.inf, epsabs=0)[0]
        expected = np.log(whole / density(y, COPULA.skew, 6).prod())
        assert COPULA.log_density(logits) == pytest.approx(expected, abs=1e-6)


def test_the_gradient_and_the_conditionals_follow_from_the_density():
    steps = 1e-5 * np.eye(3)[:, None]
    changes = COPULA.log_density(LOGITS + steps) - COPULA.log_density(LOGITS - steps)
    assert COPULA.gradient(LOGITS) == pytest.approx(changes.T / 2e-5, abs=1e-4)
    grid = np.linspace(-30, 30, 12_001)
    for logits in LOGITS:
        line = np.where(np.arange(3) == 1, grid[:, None], logits)
        mass = integrate.cumulative_simpson(
            np.exp(COPULA.log_density(line)) * stats.logistic.pdf(grid), x=grid, initial=0
        )
        found = COPULA.conditional(logits, 1)
        assert special.expit(found) == pytest.approx(
            np.interp(logits[1], grid, mass / mass[-1]), abs=1e-5
        )
        assert COPULA.conditional_quantile(logits, 1, found) == pytest.approx(logits[1])


def test_draws_are_uniform_and_coincide_more_in_losses():
    uniforms = special.expit(COPULA.sample(np.random.default_rng(0), 50_000, 3))
    assert min(stats.kstest(column, "uniform").pvalue for column in uniforms.T) > stats.norm.sf(4)
    high, low = (np.sum((side[:, :2] > 0.98).all(axis=1)) for side in (uniforms, 1 - uniforms))
    assert high - low > 4 * np.sqrt(high + low)


def test_with_no_skew_it_is_the_t_copula():
    plain = TCopula(CORR, 6).log_density(LOGITS)
    assert SkewTCopula(CORR, 6, 0).log_density(LOGITS) == pytest.approx(plain)


def test_a_stated_one_follows_its_assets():
    table = Model(dict.fromkeys("ABC", Normal()), COPULA).to_dict()
    table["margins"] = dict(reversed(table["margins"].items()))
    assert Model.from_dict(table).copula.skew.tolist() == [-0.4, 0.5, 0.8]


@pytest.mark.parametrize(
    ("corr", "skew", "words"),
    [
        (CORR, [0.1, 0.2], "one for each asset"),
        (CORR, "high", "between -1 and 1"),
        (CORR, [0.8, -0.8, 0], "too strong"),
        (np.ones((2, 2)), [0.5, 0.4], "too strong"),
    ],
)
def test_refusals(corr, skew, words):
    with pytest.raises(InputError, match=words):
        SkewTCopula(corr, 6, skew)
