"""Backtests of books that change, the league of rivals, and the tests of contributions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch import arch_model
from scipy import stats
from support import page_of, riskalloc, synthetic_prices, write_job

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, fit
from riskalloc.pipeline.results.trust import trust
from riskalloc.tasks import league
from riskalloc.tasks.backtests import contribution_tests

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

PRICES = synthetic_prices(4, 330)
A, B, C, D = PRICES
DAY = [str(date.date()) for date in PRICES.index]
BOOKS = pd.DataFrame(
    [
        (DAY[250], "main", A, 2.0, "x"),
        (DAY[250], "main", B, 1.0, "y"),
        (DAY[312], "main", B, -1.0, "y"),
        (DAY[312], "main", C, 3.0, "x"),
        (DAY[312], "main", C, -3.0, "y"),
        (DAY[312], "main", D, 1.5, "x"),
        (DAY[320], "late", D, -1.0, "x"),
        (DAY[326], "late", D, 0.0, "x"),
    ],
    columns=["date", "book", "asset", "exposure", "desk"],
)
TABLES = {
    "var": {"measure": "var", "level": 0.99},
    "es": {"measure": "es", "level": 0.95},
    "fhs": {"measure": "es", "level": 0.95, "method": "fhs"},
}


def job(model="dynamic", prices=PRICES, books=BOOKS):
    return {
        "data": {"prices": prices},
        "fit": {"model": model},
        "portfolio": {"group_by": "desk"},
        "backtest": {"window": 300, "refit_every": 20, "books": books},
        "allocate": TABLES,
    }


@pytest.mark.slow
@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_each_forecast_is_that_days_books_allocation_as_of_the_day_before(model):
    found, losses = backtest(job(model)), -PRICES.pct_change()
    main, late = found["es"]["main"], found["es"]["late"]
    assert main.loss == pytest.approx(
        np.r_[(2 * losses[A] + losses[B])[301:312], (1.5 * losses[D] - losses[B])[312:]]
    )
    assert late.dates == tuple(DAY[320:])
    assert (late.to_frame().loc[DAY[326] :, ["loss", "forecast", "var"]] == 0).all(axis=None)
    fit({"data": {"prices": PRICES}, "fit": {"model": model, "as_of": DAY[300]}}, out="fit.zarr")
    held, keys = (
        BOOKS[2:6].drop(columns=["date", "book"]),
        {"as_of": DAY[316], "parameters": "fit.zarr"},
    )
    for name in ("var", "es"):
        expected = allocate(
            PRICES, held, group_by="desk", fit=keys, **TABLES[name], tolerance=0.001
        )
        row = found[name]["main"].to_frame().loc[DAY[317]]
        assert abs(row["forecast"] - expected.total) < 4 * np.hypot(row["se"], expected.total_se)
        groups = found[name]["main"].by("desk").loc[DAY[317]]
        assert groups.to_numpy() == pytest.approx(
            expected.by("desk")["contribution"], abs=0.1 * expected.total
        )
    assert main.league["fhs"]["score"] == pytest.approx(
        found["fhs"]["main"].league["model"]["score"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_later_prices_and_books_change_no_forecast(model):
    changed, books = PRICES.copy(), BOOKS.copy()
    changed.iloc[311:] *= np.random.default_rng(0).lognormal(0, 0.1, changed.iloc[311:].shape)
    changed.iloc[315:, 0] = np.nan
    books.loc[2:, "exposure"] *= -2
    first, second = backtest(job(model)), backtest(job(model, changed, books))
    for name in TABLES:
        one, other = (found[name]["main"] for found in (first, second))
        same = (one.contribution == other.contribution).all(axis=1) & (one.var == other.var)
        assert same.tolist() == [date <= DAY[311] for date in one.dates]


@pytest.mark.slow
@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_a_forecasts_error_is_honest(signs):
    prices = synthetic_prices(16, 360)
    keys = {
        "data": {"prices": prices},
        "fit": {"model": "dynamic"},
        "portfolio": {"exposures": dict(zip(prices, np.resize(signs, 16).tolist(), strict=True))},
        "backtest": {"window": 300, "refit_every": 60},
    }

    def forecasts(seed, **precision):
        tables = {name: TABLES[name] | precision for name in ("var", "es")}
        found = backtest(keys | {"seed": seed, "allocate": tables}).to_frame()
        return found["forecast"].to_numpy(), found["se"].to_numpy()

    truth, error = forecasts(0, draws=32_768)
    assert np.mean(error) < 0.2 * np.mean(forecasts(1, draws=512)[1])
    scores = np.array(
        [
            (x - truth) / np.hypot(se, error)
            for x, se in (forecasts(k, tolerance=0.2) for k in range(1, 9))
        ]
    )
    assert abs(scores.mean()) < 4 * stats.sem(scores.mean(axis=1)) + 0.1
    assert 0.5 < scores.std() < 1.25  # replicates that share strata overstate it a little


@pytest.mark.slow
def test_the_command_prints_resumes_and_reports_the_books():
    PRICES.to_csv("prices.csv")
    books = BOOKS.replace({"late": "<b>late</b>"})
    books.to_csv("books.csv", index=False, sep=";", decimal=",")
    path = write_job("job.json", job(prices="prices.csv", books="books.csv"))
    printed = json.loads(riskalloc("backtest", path, "--json", "--out", "run.zarr").stdout)
    assert (
        printed["backtests"]
        == backtest(job(prices="prices.csv", books=books)).to_dict()["backtests"]
    )
    own = printed["backtests"]["es"]["books"]["main"]
    assert {
        "dates",
        "loss",
        "forecast",
        "var",
        "kupiec",
        "league",
        "contribution_tests",
    } <= own.keys()
    done = riskalloc("backtest", path, "--out", "run.zarr", "--export", "tests.xlsx")
    assert "batches of forecasts" in done.stderr and "main: " in done.stdout
    assert len(pd.read_excel("tests.xlsx", "league")) == 3 * 2 * 4
    page = page_of("run.zarr")
    assert "RiskMetrics" in page and "for this book" in page and "&lt;b&gt;late" in page
    books[:6].to_csv("books.csv", index=False)
    backtest(path, out="run.zarr")
    assert "late&lt;" not in page_of("run.zarr")
    assert "late&lt;" in page_of("run.zarr", run=1)


@pytest.mark.parametrize(
    ("books", "words"),
    [
        (BOOKS.drop(columns="book"), "lacks book"),
        (BOOKS.drop(columns="desk"), "no column 'desk'"),
        (BOOKS.replace({A: "SYN00I"}), "line 2: 'SYN00I' has no history"),
        (BOOKS.replace({2.0: np.nan}), "column 'exposure': it is empty"),
        (BOOKS.replace({DAY[320]: "2099-01-01", DAY[326]: "2099-02-01"}), "after the history ends"),
        (BOOKS.replace({"late": "Main"}), "only in its spelling"),
        (BOOKS[:0], "no books"),
        (BOOKS.assign(exposure=0), "nothing to forecast"),
    ],
)
def test_bad_books_are_refused(books, words):
    books.to_csv("books.csv", index=False)
    with pytest.raises(InputError, match=words):
        backtest(job(books=Path("books.csv")))


def test_the_rivals_match_pandas_numpy_and_arch():
    losses = -100 * synthetic_prices(4, 1200).pct_change().mean(axis=1).to_numpy()[1:]
    scale = np.sqrt(pd.Series(losses**2).ewm(alpha=0.06).mean().iloc[-1])
    normal = stats.norm.isf(0.025), stats.norm.expect(lb=stats.norm.isf(0.025), conditional=True)
    assert league.riskmetrics(losses, 0.025) == pytest.approx(scale * np.array(normal))
    expected = np.quantile(losses, 0.975, method="inverted_cdf"), np.sort(losses)[-30:].mean()
    assert league.empirical_var_es(losses, 0.025) == pytest.approx(expected)
    model = arch_model(-losses, o=1, dist="skewt")
    theirs = model.fit(last_obs=1000, disp="off")
    shock = model.distribution.ppf(0.025, theirs.params.iloc[-2:])
    var = -theirs.params["mu"] - shock * np.sqrt(
        theirs.forecast(start=999).variance.to_numpy()[:, 0]
    )
    assert league.book_gjr(losses[None], 1000, [0.975])[0, 0, :, 0] == pytest.approx(var, rel=0.02)


def test_diebold_mariano_matches_statsmodels():
    differences = np.convolve(np.random.default_rng(0).normal(0.1, 1, 501), [1, 0.5], "valid")
    theirs = sm.OLS(differences, np.ones(500)).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert league.diebold_mariano(differences)["statistic"] == pytest.approx(theirs.tvalues[0])


def assert_rate(rejected, rate):
    assert abs(np.mean(rejected) - rate) < 4 * np.sqrt(rate * (1 - rate) / len(rejected))


def test_the_leagues_test_has_its_size_and_power():
    rng, periods, law = np.random.default_rng(0), 1000, stats.t(6)
    standard = np.array([law.isf(0.025), law.expect(lb=law.isf(0.025), conditional=True)])
    alike, worse = [], []
    for _ in range(1000):
        truth, *errors = np.exp(0.3 * np.sin(np.arange(periods) / 30 + rng.uniform(0, 7, (3, 1))))
        noise = np.exp(0.15 * rng.standard_normal((2, periods)))
        losses, right = truth * law.rvs(periods, rng), np.outer(truth, standard)
        entries = {"model": right * noise[0, :, None], "alike": right * noise[1, :, None]}
        alike.append(league.league(losses, entries, 0.025)["alike"]["p_value"] < 0.05)
        found = league.league(
            losses, {"model": right, "worse": right * errors[0][:, None] ** 1.5}, 0.025
        )
        worse.append(found["worse"]["p_value"] < 0.05 and found["worse"]["difference"] > 0)
    assert_rate(alike, 0.05)
    assert np.mean(worse) > 0.8


class SharedResamples:
    """A generator that draws a bootstrap's resamples once for each number of exceedances."""

    def __init__(self, rng):
        self.rng, self.drawn = rng, {}

    def multinomial(self, count, probabilities, size):
        if count not in self.drawn:
            self.drawn[count] = self.rng.multinomial(count, probabilities, size)
        return self.drawn[count]


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "power"), [(500, 0.15), (2500, 0.7)])
def test_the_test_of_contributions_has_its_size_and_power(periods, power):
    rng, corr, law = np.random.default_rng(0), np.array([[1, 0.4], [0.4, 1]]), stats.t(6)
    var = law.isf(0.025) * np.sqrt(corr.sum())
    es = law.expect(lb=law.isf(0.025), conditional=True) * np.sqrt(corr.sum())
    right, wrong, resamples = [], [], SharedResamples(rng)
    for losses in stats.multivariate_t(shape=corr, df=6).rvs((1000, periods), rng):
        errors = losses[losses.sum(axis=1) > var, :1] / es - [0.5, 0.4]
        tests = contribution_tests(errors, resamples)
        if tests[0]["p_value"] is not None:
            right.append(tests[0]["p_value"] < 0.05)
            wrong.append(tests[1]["p_value"] < 0.05)
    assert_rate(right, 0.05)
    assert np.mean(wrong) > power


@pytest.mark.slow
def test_a_desk_that_the_model_misjudges_is_named():
    rng = np.random.default_rng(0)
    returns = rng.standard_normal((3000, 3))
    returns[:, 2] = returns[:, :2].sum(axis=1) * 0.6 + 0.5 * returns[:, 2]
    positions = [{"asset": a, "exposure": 1, "desk": a.lower()} for a in "ABC"]
    keys = {
        "data": {"returns": pd.DataFrame(returns / 100, columns=list("ABC"))},
        "portfolio": {"positions": positions, "group_by": "desk"},
        "backtest": {"window": 1500, "refit_every": 1500},
        "allocate": {"es": TABLES["es"] | {"tolerance": 0.05}},
    }
    right, wrong = (
        backtest(keys | {"fit": {"copula": c}})["es"] for c in ("gaussian", "independence")
    )
    assert right.contribution_tests["desk"]["c"]["p_value"] > stats.norm.sf(4)
    assert wrong.contribution_tests["desk"]["c"]["mean"] > 0
    assert wrong.trust.startswith("Do not trust") and " c do not match" in wrong.trust


@pytest.mark.parametrize(
    ("light", "hits", "difference", "words"),
    [
        (
            "green",
            10,
            3,
            "supports the model for this book: it passes its tests, and it beats RiskM",
        ),
        ("green", 10, -3, "with care for this book: RiskMetrics scored significantly better"),
        ("green", 2, 3, "it overstates the risk"),
        ("red", 30, 3, "Do not trust"),
    ],
)
def test_the_sentence(light, hits, difference, words):
    tests = {"traffic_light": light, "kupiec": {"p_value": 0.5 if hits == 10 else 0.001}}
    rivals = {"model": {}, "riskmetrics": {"difference": difference, "p_value": 0.01}}
    assert words in trust(tests, rivals, {}, hits, 10).sentence
