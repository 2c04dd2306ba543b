"""Copulas that can only draw, against the built-in ones and plain simulations."""

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as vines
from distributed import Client
from numpy.testing import assert_allclose
from scipy import special, stats
from support import LOOPBACK, assert_agree, assert_within_errors, page_of, riskalloc, write_job

from riskalloc.models import (
    ClaytonCopula,
    Compound,
    Exponential,
    GaussianCopula,
    GroupedTCopula,
    InputError,
    Model,
    Normal,
    StudentT,
    TCopula,
    ZeroInflated,
)
from riskalloc.models.copulas import Copula
from riskalloc.pipeline import allocate, load, run, whatif

CORR = np.array([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])
MARGINS = {"A": Normal(), "B": StudentT(6), "C": Exponential()}
GAUSSIAN = Model(MARGINS, GaussianCopula(CORR))


class Uniforms:
    def sample(self, count, rng):
        return special.ndtr(rng.multivariate_normal(np.zeros(3), CORR, count))


class Logits(Copula):
    def sample(self, rng, count, size):
        return special.logit(Uniforms().sample(count, rng))


class Unseeded:
    def sample(self, count, rng):
        return np.random.default_rng().random((count, 3))


class Normals:
    def sample(self, count, rng):
        return rng.standard_normal((count, 3))


def vine():
    """Clayton pairs with these parameters are the Clayton copula with theta 2."""
    pairs = [[2.0, 2.0], [2 / 3]]
    pairs = [
        [vines.Bicop(family=vines.BicopFamily.clayton, parameters=np.array([[x]])) for x in own]
        for own in pairs
    ]
    return vines.Vinecop.from_structure(
        structure=vines.DVineStructure([1, 2, 3]), pair_copulas=pairs
    )


@pytest.mark.parametrize("copula", [Uniforms(), Logits()], ids=["uniforms", "logits"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"measure": "var", "holdings": {"C": 2, "A": -1}},
        {"measure": "std"},
        {"horizon": 3},
        {"event": {"asset": "B", "level": 0.9}},
        {
            "holdings": [
                {"asset": "C", "kind": "layer", "exposure": 1, "attachment": 1},
                {"asset": "A", "exposure": 1},
            ]
        },
        {"measure": "shortfall", "loss": {"family": "quadratic", "alpha": 1}, "threshold": 1},
    ],
    ids=str,
)
def test_an_object_that_draws_is_a_whole_copula(copula, keys):
    keys = keys | {"tolerance": 0.02}
    assert_agree(allocate(Model(MARGINS, copula), **keys), allocate(GAUSSIAN, **keys, seed=1))


def test_its_archive_opens_and_answers_from_its_draws():
    model = Model(MARGINS, Uniforms())
    found = allocate(model, tolerance=0.03, out="a.zarr")
    assert_allclose(load("a.zarr")[found.name].contribution, found.contribution)
    assert "ES 97.5%" in page_of("a.zarr")
    assert_agree(allocate("a.zarr", level=0.95, tolerance=0.03), allocate(GAUSSIAN, level=0.95))
    with pytest.raises(InputError, match="Uniforms from a Python program, whose code no archive"):
        allocate("a.zarr", tolerance=0.001)
    with pytest.raises(InputError, match="belongs to another run"):
        allocate(Model(MARGINS, vine()), out="a.zarr")
    with pytest.raises(InputError, match=r"gives only draws\. Use 'mc'"):
        allocate(model, method="line")
    after = whatif(allocate(model, tolerance=0.03), trades={"A": 1}, hedges=0)[found.name].after
    assert_agree(after, allocate(GAUSSIAN, {"A": 2, "B": 1, "C": 1}))


@pytest.mark.slow
def test_a_vine_on_a_cluster():
    model, keys = (
        Model(MARGINS, vine()),
        {"holdings": {"C": -1, "A": -2, "B": -1}, "tolerance": 0.01},
    )
    with Client(n_workers=2, threads_per_worker=1, **LOOPBACK) as client:
        found = allocate(model, **keys, cluster=client, out="a.zarr")
    assert_allclose(found.contribution, allocate(model, **keys).contribution, rtol=1e-12)
    assert_agree(found, allocate(Model(MARGINS, ClaytonCopula(2)), **keys))


def test_a_table_of_uniforms_in_python_and_in_a_job():
    table = pd.DataFrame(Uniforms().sample(40_000, np.random.default_rng(0)), columns=list("ABC"))
    found = allocate(Model(MARGINS, table[list("CAB")]), out="a.zarr")
    assert found.error_kind == "sampling"
    assert_agree(found, allocate(GAUSSIAN))
    assert_agree(allocate("a.zarr", level=0.9), allocate(GAUSSIAN, level=0.9))
    table.to_csv("uniforms.csv")
    stated = GAUSSIAN.to_dict() | {"copula": {"family": "table", "uniforms": "uniforms.csv"}}
    job = {"model": stated, "allocate": {"es": {"measure": "es", "level": 0.975}}}
    assert_allclose(run(job)["es"].contribution, found.contribution)
    write_job("job.json", job)
    assert "sampling" in riskalloc("run", "job.json").stdout
    with pytest.raises(InputError, match="no paths"):
        allocate(Model(MARGINS, table), horizon=2)


@pytest.mark.parametrize(
    ("copula", "words"),
    [
        (Unseeded(), "must draw from the generator"),
        (Normals(), "is not uniform"),
        (np.random.default_rng(0).random((500, 3)) * 100, "column A of the draws is not uniform"),
        (np.random.default_rng(0).random((500, 2)), "each of the 3 margins"),
        (pd.DataFrame({"A": [0.5], "B": [0.5]}), "no column for C"),
        ("gaussian", "an object with `sample`"),
        (GroupedTCopula(CORR, groups=[{"assets": ["A"], "df": 4}]), "'B' is in no group"),
        (GroupedTCopula(CORR, 5, [{"assets": ["Z"], "df": 4}]), "'Z' has no margin"),
        (GroupedTCopula(CORR, [4, 5]), "2 numbers for 3 margins"),
        (GroupedTCopula(CORR, -1), "above 0"),
    ],
)
def test_what_is_no_copula_is_refused(copula, words):
    with pytest.raises(InputError, match=words):
        Model(MARGINS, copula)


@pytest.mark.parametrize("method", ["auto", "mc"])
def test_a_grouped_t_copula_with_one_group_is_the_t_copula(method):
    found = allocate(Model(MARGINS, GroupedTCopula(CORR, 4)), method=method, tolerance=0.01)
    assert found.method == {"auto": "importance"}.get(method, method)
    assert_agree(found, allocate(Model(MARGINS, TCopula(CORR, 4))))


def test_a_grouped_t_copula_agrees_with_its_construction():
    groups = [{"assets": ["A", "C"], "df": 2.5}]
    stated = GAUSSIAN.to_dict()
    stated["copula"] |= {"family": "grouped_t", "df": 30, "groups": groups}
    found = allocate(Model.from_dict(stated), level=0.99, out="a.zarr")
    rng, dfs = np.random.default_rng(0), np.array([2.5, 30, 2.5])
    normals = rng.multivariate_normal(np.zeros(3), CORR, 640_000)
    mixing = stats.chi2.ppf(rng.random((len(normals), 1)), dfs) / dfs
    uniforms = stats.t.cdf(normals / np.sqrt(mixing), dfs).T
    losses = np.transpose(
        [x.ppf(u) for x, u in zip((stats.norm, stats.t(6), stats.expon), uniforms, strict=True)]
    )
    tails = np.array(
        [x[np.argsort(x.sum(axis=1))[-200:]].mean(axis=0) for x in np.split(losses, 32)]
    )
    errors = np.hypot(found.se, tails.std(axis=0, ddof=1) / np.sqrt(32))
    assert np.all(np.abs(found.contribution - tails.mean(axis=0)) < 4 * errors)
    assert_agree(allocate("a.zarr", level=0.99, seed=1), found)


def test_frozen_scipy_laws_serve_inside_other_margins():
    def model(law):
        counts = {"family": "poisson", "mean": 2}
        return Model({"A": ZeroInflated(law, 0.5), "B": Compound(counts, law)})

    found = allocate(model(stats.expon(scale=2)), tolerance=0.02, out="a.zarr")
    own = allocate(model(Exponential(0.5)), tolerance=0.02, seed=1)
    assert_agree(found, own)
    assert_within_errors(load("a.zarr")[found.name], found.contribution)
