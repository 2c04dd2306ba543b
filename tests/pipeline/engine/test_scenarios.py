"""The user's own scenarios, from every kind of file."""

import json

import exact
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import question, real_data, riskalloc

from riskalloc.data.scenarios import pieces, stores
from riskalloc.models import InputError
from riskalloc.models.holdings import Holdings
from riskalloc.pipeline import allocate, load, run
from riskalloc.pipeline.engine.problem import Problem
from riskalloc.tasks.methods.empirical import estimates as empirical
from riskalloc.tasks.methods.empirical.screening import Kept, Screen, Summary
from riskalloc.tasks.tally.blocks import Weighted

CORR = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
QUESTIONS = {
    "var": {"measure": "var", "level": 0.95},
    "one row": {"measure": "var", "level": 0.95, "method": "empirical"},
    "kernel": {"measure": "var", "level": 0.95, "method": "kernel"},
    "es": {"measure": "es", "level": 0.95},
    "rvar": {"measure": "rvar", "level": [0.9, 0.975]},
    "gini": {"measure": "gini", "level": 0.95, "loading": 0.5},
    "std": {"measure": "std"},
    "beyond": {"event": [{"asset": "A", "level": 0.95}]},
    "covar": {"measure": "es", "level": 0.9, "statistic": {"measure": "var", "level": 0.8}},
    "coes": {"event": [{"min": 2}], "statistic": {"measure": "es", "level": 0.8}},
}


def normal_rows(count, seed=0):
    draws = np.random.default_rng(seed).multivariate_normal(np.zeros(3), CORR, count)
    return pd.DataFrame(draws, columns=list("ABC"))


def on_rows(assets, **asked):
    return Problem(question(**asked), Holdings.of(dict.fromkeys(assets, 1.0)), None).question


def in_memory(losses, blocks=1, **asked):
    query = on_rows("ABC"[: losses.shape[1]], **asked)
    parts = [Weighted(part, np.ones(len(part))) for part in np.array_split(losses, blocks)]
    screen = Screen.of(query, Summary.pooled([Summary.of(part) for part in parts]))
    return empirical.solve(screen, Kept.joined([screen.keep(part) for part in parts]))


@pytest.mark.parametrize(
    ("measure", "level", "expected"),
    [
        ("var", 0.75, 8),
        ("es", 0.75, 9.2),
        ("var", 0.8, 8),
        ("var", 0.9, 9),
        ("es", 0.7, 9),
        ("rvar", [0.55, 0.75], 7),
    ],
)
def test_losses_one_to_ten(measure, level, expected):
    allocation = allocate(scenarios=pd.DataFrame({"A": range(1, 11)}), measure=measure, level=level)
    assert allocation.total == pytest.approx(expected, rel=1e-14)
    assert (allocation.method, allocation.error_kind, allocation.draws) == (
        "smoothed" if measure == "var" else "empirical",
        "sampling",
        10,
    )
    assert any("too few" in text for text in allocation.warnings)


def test_tied_rows_share_pro_rata_even_if_their_sums_round_differently():
    rows = pd.DataFrame({"A": [0, 0.1, 0.3, 0.5], "B": [0, 0.2, 0, 0.5]})
    assert_allclose(allocate(scenarios=rows, measure="var", level=0.5).contribution, [0.2, 0.1])
    assert_allclose(allocate(scenarios=rows, measure="es", level=0.5).contribution, [0.35, 0.3])


@given(
    st.lists(st.lists(st.integers(-3, 3), min_size=2, max_size=2), min_size=4, max_size=300),
    st.integers(50, 95),
    st.integers(1, 4),
)
def test_atoms_match_the_definitions_in_any_blocks(rows, percent, blocks):
    losses, level = np.array(sorted(rows, key=sum), float), percent / 100
    fine = np.sort(np.column_stack([losses, losses.sum(axis=1)]), axis=0).repeat(100, axis=0)
    tail = fine[percent * len(losses) :]
    var, es = (in_memory(losses, blocks, measure=measure, level=level) for measure in ("var", "es"))
    assert_allclose(
        [*var.standalone, var.estimate.total], fine[percent * len(losses) - 1], atol=1e-12
    )
    assert_allclose([*es.standalone, es.estimate.total], tail.mean(axis=0), atol=1e-12)
    values, counts = np.unique(tail[:, -1], return_counts=True)
    difference = counts @ np.abs(values[:, None] - values) @ counts / len(tail) ** 2
    gini = in_memory(losses, blocks, measure="gini", level=level, loading=0.5)
    assert gini.estimate.total == pytest.approx(es.estimate.total + 0.5 * difference)


def test_a_huge_atom_at_var_is_not_kept_row_by_row():
    losses = np.zeros((100_000, 2))
    losses[:500, 0], losses[300:700, 1] = 1, 2
    block = Weighted(losses, np.ones(len(losses)))
    screen = Screen.of(on_rows("AB", measure="es", level=0.9), Summary.of(block))
    assert len(screen.keep(block).counts) == 4
    assert_allclose(in_memory(losses, measure="es", level=0.9).estimate.values, [0.05, 0.08])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_standard_errors_are_the_rows_sampling_error(name):
    asked = QUESTIONS[name]
    if "statistic" in asked:
        truth = in_memory(normal_rows(4_000_000, 10**6).to_numpy(), **asked).estimate.values
    elif name == "beyond":
        truth = CORR[0] * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    else:
        truth = exact.elliptical(
            asked["measure"], asked.get("level"), np.ones(3), 0, 1, CORR, loading=0.5
        )
    scores = []
    for seed in range(600):
        estimate = in_memory(normal_rows(8000, seed).to_numpy(), **asked).estimate
        misses = estimate.values - truth
        total = misses.sum() if estimate.additive else misses[-1]
        scores.append([*misses[:3] / estimate.errors(), total / estimate.total_error])
    rates = (np.abs(scores) < 1.96).mean(axis=0)
    assert 0.92 <= rates[:3].mean() <= 0.98
    assert 0.92 <= rates[3] <= 0.98


def write_zarr_matrix(rows, path, transposed=False):
    matrix = xr.DataArray(
        rows.to_numpy(), {"asset": np.array(rows.columns, object)}, ("scenario", "asset")
    )
    matrix = (matrix.T if transposed else matrix).chunk(scenario=700)
    matrix.to_dataset(name="loss").to_zarr(path, consolidated=False)


def write_parquet_folder(rows, path):
    path.mkdir()
    rows[:1000].to_parquet(path / "0.parquet")
    rows[1000:][["C", "A", "B"]].to_parquet(path / "1.parquet")


WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index_label="scenario"),
    "parquet": lambda rows, path: rows.set_axis(rows.index.astype(str)).to_parquet(
        path, row_group_size=700
    ),
    "parquet folder": write_parquet_folder,
    "zarr array": lambda rows, path: zarr.create_array(
        path, data=rows.to_numpy(), chunks=(700, 2), attributes={"assets": list(rows)}
    ),
    "zarr matrix": write_zarr_matrix,
    "zarr transposed": lambda rows, path: write_zarr_matrix(rows, path, True),
    "zarr vectors": lambda rows, path: rows.to_xarray().to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_answer_in_many_pieces(kind, tmp_path, monkeypatch):
    rows, exposures = normal_rows(3000), {"C": -1, "A": 2, "B": 1}
    asked = {name: QUESTIONS[name] for name in ("es", "std", "covar")}
    job = {"portfolio": {"exposures": exposures}, "allocate": asked}
    whole = run(job | {"data": {"scenarios": rows}})
    for module in (pieces, stores):
        monkeypatch.setattr(module, "BLOCK_VALUES", 1000)
    WRITERS[kind](rows, tmp_path / "rows")
    result = run(job | {"data": {"scenarios": "rows"}}, out="run.zarr")
    pd.testing.assert_frame_equal(result.to_frame(), whole.to_frame(), rtol=1e-9)
    assert load("run.zarr").to_dict() == result.to_dict()
    losses = rows * pd.Series(exposures)
    assert_allclose(
        result["es"].contribution, losses.loc[losses.sum(axis=1).nlargest(150).index].mean()
    )
    assert result["std"].total == pytest.approx(losses.sum(axis=1).std(ddof=0))


@pytest.mark.slow
def test_the_command_labels_the_error_and_worker_processes_agree():
    normal_rows(2000).to_parquet("rows.parquet")
    arguments = ("allocate", "rows.parquet", "--kind", "scenarios", "--columns", "A,C")
    assert "sampling error of the scenarios' rows" in riskalloc(*arguments).stdout
    printed = json.loads(
        riskalloc(*arguments, "--json", "--cluster", "local", "--workers", 1).stdout
    )
    assert (
        printed["allocations"]["es975"]
        == allocate(scenarios="rows.parquet", columns=["A", "C"]).to_dict()
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda rows: rows.mask(rows == rows.iloc[70, 1]),
            r"(line 72|row 71), column 'B'.*missing",
        ),
        (lambda rows: rows.assign(Total=rows.sum(axis=1)), "'Total' is the sum of the others"),
        (lambda rows: rows.assign(probability=0.01), "equally likely"),
        (lambda rows: rows.assign(desk="x"), "'desk'.*`columns`"),
        (lambda rows: rows[:0], "no scenarios"),
    ],
)
def test_bad_tables_are_refused(suffix, change, words):
    getattr(change(normal_rows(100)), f"to_{suffix}")(f"rows.{suffix}", index=False)
    with pytest.raises(InputError, match=f"rows.{suffix}.*{words}"):
        allocate(scenarios=f"rows.{suffix}")


def test_remarks_are_left_out_but_a_position_called_notes_is_not():
    rows = normal_rows(100).assign(remarks="checked", Notes=np.arange(100) % 7)
    rows.to_csv("rows.csv")
    rows.to_parquet("rows.parquet")
    for source in (rows, "rows.csv", "rows.parquet"):
        assert allocate(scenarios=source).assets == ("A", "B", "C", "Notes")


def test_a_row_of_totals_is_left_out_if_it_says_so_and_is_otherwise_refused():
    rows = normal_rows(100)
    summed = pd.concat([rows, rows.sum().to_frame("Total").T])
    summed.to_csv("rows.csv")
    assert allocate(scenarios="rows.csv").total == allocate(scenarios=rows).total
    summed.to_csv("rows.csv", index=False)
    with pytest.raises(InputError, match="last row is the sum"):
        allocate(scenarios="rows.csv")


def test_a_label_is_left_out_but_a_position_called_index_is_not():
    rows = normal_rows(100).rename(columns={"A": "index"}).assign(scenario=range(100), date="2020")
    rows.to_csv("rows.csv")
    assert (
        allocate(scenarios="rows.csv").assets
        == allocate(scenarios=rows).assets
        == ("index", "B", "C")
    )


def test_what_scenarios_cannot_do_is_refused():
    with pytest.raises(InputError, match="none of the 100 rows"):
        allocate(scenarios=normal_rows(100), event={"min": 50})
    with pytest.raises(InputError, match="'line' does not apply: it needs a model"):
        allocate(scenarios=normal_rows(100), method="line")
    assert allocate(scenarios=normal_rows(100), level=0.999).total_se is None


def test_the_danish_fire_losses_keep_their_zeros():
    path, columns = real_data("danish_multi.csv"), ["Building", "Contents", "Profits"]
    allocation = allocate(scenarios=path, columns=columns, measure="var", level=0.99)
    totals = pd.read_csv(path)[columns].sum(axis=1)
    assert allocation.total == pytest.approx(np.quantile(totals, 0.99, method="inverted_cdf"))
