import json

import numpy as np
import pandas as pd
import pytest
import xarray
from distributed import Client, LocalCluster
from exact import elliptical
from scipy import stats
from support import LOOPBACK, assert_agree, page_of, real_data, riskalloc, synthetic_prices

from riskalloc.models import InputError, Model
from riskalloc.pipeline import allocate, backtest, fit, load, run, whatif

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

DYNAMIC, ES = {"model": "dynamic"}, {"measure": "es", "level": 0.975}
PRICES = synthetic_prices(6, 400)


def fitted(prices, out=None, **keys):
    return fit({"data": {"prices": prices}, "fit": DYNAMIC | keys}, out=out)


def ragged():
    prices = PRICES.copy()
    prices.iloc[:330, 0] = prices.iloc[:396, 1] = prices.iloc[100:103, 2] = np.nan
    prices.iloc[-3:, 3] = np.nan
    stale = prices.iloc[:, 4].where(np.arange(len(prices)) % 5 == 0).ffill()
    return prices.assign(cash=1.0, twin=prices.iloc[:, 5], stale=stale)


@pytest.mark.slow
def test_the_printed_model_gives_the_same_risk():
    job = {"data": {"prices": ragged()}, "fit": DYNAMIC}
    stated = json.loads(json.dumps(fit(job).to_dict()))
    assert stated["model"]["copula"]["family"] == "skew_t"
    tables = {"allocate": {"es": ES, "week": ES | {"horizon": 5, "draws": 4000}}}
    first, second = run(job | tables, out="run.zarr"), run(stated | tables)
    for name in tables["allocate"]:
        assert first[name].method == "line"
        assert second[name].contribution == pytest.approx(first[name].contribution, rel=1e-6)
    assert load("run.zarr")["es"].total == first["es"].total
    assert "moving_corr" in xarray.open_datatree("run.zarr", engine="zarr")["fit"]


def test_a_ragged_history_has_named_fallbacks_and_exact_twins():
    found, names = fitted(ragged()), list(PRICES)
    status = found.to_frame()["status"]
    assert status[[*names[:3], "cash", "stale"]].tolist() == [
        "short",
        "short",
        "converged",
        "constant",
        "stale",
    ]
    assert any("typical asset's terms" in text and names[0] in text for text in found.warnings)
    whole = fitted(PRICES).to_frame()["volatility"]
    assert found.to_frame()["volatility"][names[2:]].tolist() == pytest.approx(
        whole[names[2:]], rel=0.15
    )
    assert allocate(found.model, {"twin": 1, names[5]: -1}, **ES).total == 0


@pytest.mark.parametrize(
    ("prices", "keys"),
    [
        (PRICES.iloc[:, :1], {}),
        (PRICES.iloc[:, :2], {"margin": "normal", "copula": "gaussian"}),
        (PRICES.iloc[:8], {}),
        (synthetic_prices(80, 60), {"min_history": 30}),
        (synthetic_prices(12, 300), {"factors": 2, "margin": "t"}),
        (synthetic_prices(4, 2600).resample("ME").last(), {"copula": "t"}),
        (
            PRICES.iloc[:, :2].assign(
                inverse=lambda p: (1 - p.iloc[:, 0].pct_change().fillna(0)).cumprod()
            ),
            {},
        ),
    ],
    ids=["one", "two", "a week", "wide", "factors", "monthly", "inverse"],
)
def test_any_history_has_a_risk_near_its_own_volatility(prices, keys):
    found = allocate(prices, fit=DYNAMIC | keys, **ES)
    assert 0.5 < found.total / (2.4 * prices.pct_change().mean(axis=1).std()) < 2


def test_the_order_of_columns_and_the_unit_of_returns_change_nothing():
    returns = PRICES.pct_change().iloc[1:]
    first, second = (
        fit({"data": {"returns": own}, "fit": DYNAMIC}).model
        for own in (returns, returns.iloc[:, ::-1] / 8)
    )
    second = second.select(first.assets)
    assert second.copula.corr == pytest.approx(first.copula.corr, abs=1e-6)
    scales = [[margin.scale for margin in model.margins.values()] for model in (first, second)]
    assert np.divide(*scales) == pytest.approx(8)


def test_updates_in_steps_are_one_update_and_a_crash_raises_the_correlations():
    prices, day = ragged(), [str(date.date()) for date in PRICES.index]
    prices.iloc[-2:, :6] *= np.array([[0.93], [0.88]])
    prices["twin"] = prices.iloc[:, 5]
    before = fitted(prices, "first.zarr", as_of=day[398]).model
    fitted(prices, "second.zarr", as_of=day[399], parameters="first.zarr")
    steps = fit({"data": {"prices": prices}, "fit": {"parameters": "second.zarr"}})
    once = fitted(prices, parameters="first.zarr")
    assert steps.model.copula.corr == pytest.approx(once.model.copula.corr)
    pd.testing.assert_frame_equal(steps.to_frame(), once.to_frame())
    assert once.model.copula.corr[4, 5] > before.copula.corr[4, 5] + 0.05
    unchanged = fitted(prices, as_of=day[398], parameters="first.zarr").model
    assert unchanged.to_dict() == before.to_dict()
    with pytest.raises(InputError, match="fitted with model = 'dynamic'"):
        fitted(prices, model="static", parameters="first.zarr")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "dcc"}, "'static' or 'dynamic'"),
        ({"model": "static", "copula": "skew_t"}, "needs model = 'dynamic'"),
        ({"volatility": "garch"}, "is for model 'static'"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        fitted(PRICES, **keys)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"news_df": 2}, "news_df must be above 2"),
        ({"loadings": {}}, "a number for each of factors"),
        ({"skew": [-0.9]}, "no independent factors"),
        ({"specific": 1}, "specific"),
    ],
)
def test_a_stated_factor_garch_is_checked(change, words):
    table = fitted(PRICES).model.to_dict()
    table["factor_garch"] |= change
    with pytest.raises(InputError, match=f"model.factor_garch.*{words}"):
        Model.from_dict(table)


@pytest.mark.slow
def test_the_command_a_cluster_a_whatif_and_a_report(prices_file):
    done = riskalloc("allocate", prices_file, "--model", "dynamic", "--json", "--out", "run.zarr")
    (printed,) = json.loads(done.stdout)["allocations"].values()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert allocate(prices_file, fit=DYNAMIC, cluster=client).total == printed["total"]
    book = {f"SYN00{k}": 3.0 - k * k for k in range(1, 6)}
    (change,) = whatif("run.zarr", book).allocations.values()
    assert_agree(change.after, allocate(prices_file, book, fit=DYNAMIC, seed=1))
    assert "skew_t" in page_of("run.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_lines_through_paths_agree_with_plain_paths(signs):
    model, book = fitted(PRICES).model, dict(zip(PRICES, np.resize(signs, 6).tolist(), strict=True))
    keys = ES | {"horizon": 8, "tolerance": 0.004}
    assert_agree(allocate(model, book, **keys), allocate(model, book, **keys, method="mc"))


@pytest.mark.slow
def test_a_paths_law_does_not_depend_on_what_else_is_held():
    model, keys = fitted(PRICES).model, ES | {"horizon": 10, "tolerance": 0.002}
    alone = allocate(model, {"SYN001": 1}, **keys)
    among = allocate(model, dict.fromkeys(PRICES, 1e-9) | {"SYN001": 1}, **keys, seed=1)
    assert abs(alone.total - among.total) < 4 * np.hypot(alone.total_se, among.total_se)


@pytest.mark.slow
def test_paths_match_a_simulation_of_the_factor_model_that_they_state():
    size, beta, periods, rng = 8, 0.7, 6, np.random.default_rng(0)
    corr = beta**2 + (1 - beta**2) * np.eye(size)
    names, terms = [f"A{k}" for k in range(size)], {"alpha": 0.02, "beta": 0.7, "gamma": 0.4}
    model = Model.from_dict(
        {
            "copula": {"family": "gaussian", "corr": corr},
            "margins": {name: {"family": "normal"} for name in names},
            "factor_garch": {
                "loadings": {name: [beta] for name in names},
                "skew": [0],
                "factors": [{"variance": 2, "omega": 0.6, **terms}],
                "specific": {"variance": 1, "omega": 0.1, "alpha": 0.2, "beta": 0.5},
                "news_df": 12,
            },
        }
    )
    count = 2_000_000
    total, common, specific = np.zeros(count), np.ones(count), 1.0
    for _ in range(periods - 1):
        shock, rest = rng.standard_normal((2, count))
        total += size * beta * shock * np.sqrt(common) + rest * np.sqrt(
            size * (1 - beta**2) * specific
        )
        common = 0.3 + common * (0.7 + (0.02 + 0.4 * (shock > 0)) * 13 * shock**2 / (10 + shock**2))
        specific = 0.1 + 0.7 * specific
    last = corr.sum() * (beta**2 * common + (1 - beta**2) * specific)
    total += np.sqrt(last) * rng.standard_normal(count)
    excess = np.maximum(total - np.quantile(total, 0.975), 0) / 0.025
    found = allocate(model, **ES, horizon=periods, tolerance=0.002)
    error = np.hypot(stats.sem(excess), found.total_se)
    assert abs(found.total - np.quantile(total, 0.975) - excess.mean()) < 4 * error


def simulated(seed, moving, size=20, periods=1000):
    """GARCH margins under DCC, or else constant correlations, and the next true covariance."""
    rng = np.random.default_rng(seed)
    loadings, (news, memory) = rng.uniform(0.4, 0.8, size), (0.02, 0.97) if moving else (0, 0)
    state = target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    variances, rows = np.full(size, 1e-4), []
    for _ in range(periods + 1):
        corr, scales = state / np.sqrt(np.outer(*[np.diag(state)] * 2)), np.sqrt(variances)
        shock = np.linalg.cholesky(corr) @ rng.standard_normal(size) * np.sqrt(6 / rng.chisquare(8))
        rows.append(scales * shock)
        state = (1 - news - memory) * target + news * np.outer(shock, shock) + memory * state
        variances = 3e-6 + 0.07 * rows[-1] ** 2 + 0.9 * variances
    return pd.DataFrame(rows[:-1]).add_prefix("A"), scales * np.sqrt(6 / 8), corr


@pytest.mark.slow
@pytest.mark.parametrize(("moving", "most"), [(True, 1.0), (False, 1.5)])
def test_contributions_against_the_truth_and_the_static_models(moving, most):
    errors = {"static": [], "dynamic": []}
    for seed in range(12):
        returns, scales, corr = simulated(seed, moving)
        for name, own in errors.items():
            model = fit({"data": {"returns": returns}, "fit": {"model": name}}).model
            for book in (np.ones(20), np.resize([1.0, -1], 20)):
                truth = elliptical("es", 0.975, book, 0 * book, scales, corr, 8)
                found = allocate(model, dict(zip(returns, book, strict=True)), **ES, tolerance=0.01)
                own.append(np.linalg.norm(found.contribution - truth) / np.linalg.norm(truth))
    assert np.mean(errors["dynamic"]) < most * np.mean(errors["static"])


@pytest.mark.slow
def test_it_passes_its_backtest_through_march_2020():
    found = backtest(
        {
            "data": {"prices": real_data("sp500_2016_2021.csv.gz")},
            "fit": DYNAMIC,
            "backtest": {"window": 758},
            "allocate": {
                "var": {"measure": "var", "level": 0.99, "tolerance": 0.05},
                "es": ES | {"tolerance": 0.05},
            },
        }
    )
    assert found["var"].tests["kupiec"]["p_value"] > 0.05
    assert found["es"].tests["acerbi_szekely"]["p_value"] > 0.05
