"""The estimators against exact answers, through the whole pipeline."""

import exact
import numpy as np
import pytest
from scipy import stats
from support import assert_within_errors, case_job

from riskalloc.models import (
    Constant,
    Exponential,
    GaussianCopula,
    InputError,
    Lognormal,
    Model,
    Normal,
    Pareto,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate, run

BOOKS = {
    "long": np.ones(60),
    "short": -np.ones(60),
    "hedged": (-1.0) ** np.arange(60),
    "concentrated": np.r_[1e6, np.full(59, 2e3)],
}
MEASURES = [("var", 0.999), ("es", 0.975), ("rvar", [0.9, 0.9999])]


def pair(first, second, rho, df=np.inf):
    corr = [[1, rho], [rho, 1]]
    return Model(
        {"A": first, "B": second}, GaussianCopula(corr) if np.isinf(df) else TCopula(corr, df)
    )


@pytest.mark.slow
@pytest.mark.parametrize("df", [4, np.inf])
@pytest.mark.parametrize(("measure", "level"), MEASURES)
@pytest.mark.parametrize("book", BOOKS)
def test_elliptical_books(book, measure, level, df):
    rng = np.random.default_rng(0)
    corr = np.corrcoef(
        rng.standard_normal((60, 200)) + rng.uniform(-0.5, 2, (60, 1)) * rng.standard_normal(200)
    )
    locs, scales = rng.normal(0, 0.1, 60), rng.uniform(0.5, 2, 60)
    margins = {
        f"X{k}": Normal(loc, scale) if np.isinf(df) else StudentT(df, loc, scale)
        for k, (loc, scale) in enumerate(zip(locs, scales, strict=True))
    }
    model = Model(margins, GaussianCopula(corr) if np.isinf(df) else TCopula(corr, df))
    holdings = dict(zip(margins, BOOKS[book], strict=True))
    allocation = allocate(
        model, holdings, measure=measure, level=level, method="line", draws=30_000
    )
    truth = exact.elliptical(measure, level, BOOKS[book], locs, scales, corr, df)
    closed = allocate(model, holdings, measure=measure, level=level)
    assert (closed.method, closed.draws, closed.error_kind) == ("exact", 0, "numerical")
    assert_within_errors(closed, truth, 1e-12)
    assert abs(allocation.total - truth.sum()) < 4 * allocation.total_se
    # The chance that any of the 60 positions misses is that of one missing by 4 errors.
    bound = stats.t.isf(stats.norm.sf(4) / 60, 127)
    assert np.all(np.abs(allocation.contribution - truth) < bound * allocation.se)


@pytest.mark.parametrize(("rho", "df"), [(0.95, 4), (0.99, np.inf), (-0.7, 3), (0.0, np.inf)])
@pytest.mark.parametrize("exposures", [(1, -1), (1, 1), (-2, 0.3)])
@pytest.mark.slow
def test_pairs_with_unequal_tails(exposures, rho, df):
    model = pair(StudentT(2.5), StudentT(6, 0.2, 1.5), rho, df)
    truth = exact.pair_var(0.999, [stats.t(2.5), stats.t(6, 0.2, 1.5)], exposures, rho, df)
    allocation = allocate(
        model, dict(zip("AB", exposures, strict=True)), measure="var", level=0.999
    )
    assert_within_errors(allocation, truth)


@pytest.mark.parametrize("level", [0.5, 0.99, 1 - 1e-9])
def test_one_asset_at_any_level(level):
    allocation = allocate(Model({"A": Lognormal(1, 2)}), measure="var", level=level)
    assert_within_errors(allocation, [stats.lognorm(2, scale=np.e).isf(1 - level)])


def test_a_short_position_in_a_bounded_loss():
    allocation = allocate(Model({"A": Exponential(2)}), {"A": -1}, measure="var", level=0.99)
    assert_within_errors(allocation, [-stats.expon(scale=0.5).ppf(0.01)])


@pytest.mark.parametrize("copula", [GaussianCopula([[1]]), TCopula([[1]], 4)])
def test_line_has_an_error_for_es_without_a_variance_and_mc_admits_that_it_has_none(copula):
    model, law = Model({"A": Pareto(1.3, 2)}, copula), stats.lomax(1.3, scale=2)
    var = law.ppf(0.99)
    assert_within_errors(allocate(model, measure="es", level=0.99), [var + (2 + var) / 0.3])
    crude = allocate(model, measure="es", level=0.99, method="mc", draws=100_000).to_dict()
    assert crude["se"] == [None]
    assert crude["total_se"] is None
    assert any("infinite variance" in text for text in crude["warnings"])


def test_es_without_a_mean_is_refused_but_var_is_not():
    model = pair(StudentT(1), StudentT(1), 0.3, 1)
    with pytest.raises(InputError, match=r"ES is infinite.*A, B"):
        allocate(model, measure="es", level=0.99)
    truth = exact.elliptical("var", 0.99, np.ones(2), 0, 1, model.copula.corr, 1)
    assert_within_errors(allocate(model, measure="var", level=0.99, method="line"), truth)


def test_constant_and_unheld_positions_are_exact():
    model = Model({"A": Normal(), "cash": Constant(0.5), "unheld": StudentT(0.5)})
    allocation = allocate(model, {"A": 2, "cash": -4, "unheld": 0}, measure="var", level=0.99)
    assert allocation.contribution[1:].tolist() == [-2, 0]
    assert allocation.se[1:].tolist() == [0, 0]
    assert_within_errors(allocation, [2 * stats.norm.ppf(0.99), -2, 0])
    riskless = allocate(model, {"cash": 3})
    assert (riskless.total, riskless.total_se, riskless.draws) == (1.5, 0, 0)


def test_perfectly_correlated_twins_net_off():
    model = pair(StudentT(4, 0.1), StudentT(4, 0.1), 1, 4)
    var = stats.t(4, 0.1).ppf(0.99)
    assert_within_errors(
        allocate(model, {"A": 3, "B": -1}, measure="var", level=0.99), [3 * var, -var]
    )
    assert allocate(model, {"A": 1, "B": -1}).contribution.tolist() == [0.1, -0.1]


def test_auto_falls_back_where_no_line_is_monotone():
    model, holdings = pair(StudentT(6, 0, 3), StudentT(6), 1), {"A": 1, "B": -1}
    with pytest.raises(InputError, match=r"singular.*Use 'importance'"):
        allocate(model, holdings, method="line")
    allocation = allocate(model, holdings, measure="es", level=0.99)
    assert allocation.method == "importance"
    unit = stats.t(6).expect(lb=stats.t.ppf(0.99, 6), conditional=True)
    assert_within_errors(allocation, np.array([3, -1]) * unit)


def test_an_unmet_tolerance_is_reported():
    allocation = run(case_job("koike-minami-model2-es-0.999", tolerance=1e-5, max_draws=5000))[
        "case"
    ]
    assert allocation.draws == 5000
    assert any("not reached" in text and "max_draws" in text for text in allocation.warnings)


def test_mc_with_too_few_draws_is_refused_or_doubted():
    name = "koike-minami-model4-es-0.999"
    with pytest.raises(InputError, match=r"too few.*Use 'exact' or 'line'"):
        run(case_job(name, method="mc", draws=1000))
    assert "too few to trust" in run(case_job(name, method="mc", draws=50_000))["case"].warnings[0]


def test_mc_warns_of_jumps_that_it_has_not_seen():
    model = Model({f"X{k}": Lognormal(0, 2) for k in range(60)})
    allocation = allocate(model, measure="es", level=0.999, method="mc", draws=200_000)
    assert any("Rare large losses" in text for text in allocation.warnings)
