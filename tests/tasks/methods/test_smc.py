"""Method `smc`, against exact answers, closed forms and `line`."""

import exact
import numpy as np
import pytest
import xarray
from scipy import stats
from support import CASES, assert_agree, assert_within_errors, case_job

from riskalloc.data.archive.stages import Stage
from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.models import (
    ClaytonCopula,
    Constant,
    Exponential,
    FrankCopula,
    GaussianCopula,
    GeneralisedPareto,
    GumbelCopula,
    InputError,
    Lognormal,
    Model,
    NestedClaytonCopula,
    Normal,
    SkewT,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate, load, run
from riskalloc.pipeline.views.describe import sections_of
from riskalloc.pipeline.views.terminal import terminal_text
from riskalloc.tasks.methods.smc.populations import Particles

CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
BOOK = {"A": 1, "B": 2, "C": -1.5}
ELLIPTICAL = Model({asset: StudentT(6) for asset in BOOK}, TCopula(CORR, 6))
SMC = {"method": "smc", "draws": 8192}


def truth(measure, level, **more):
    return exact.elliptical(measure, level, np.array([*BOOK.values()]), 0, 1, CORR, 6, **more)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "targino-gumbel1.25-d5-es-0.9999"))
        for name in CASES
        if name.startswith("targino")
    ],
)
def test_the_papers_cases(name):
    allocation = run(case_job(name, method="smc", tolerance=0.02))["case"]
    assert not allocation.warnings
    assert np.linalg.norm(allocation.se) <= 0.02 * np.linalg.norm(allocation.contribution)
    assert_within_errors(allocation, CASES[name]["contribution"], CASES[name]["abs_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "koike-minami-model2-var-0.999",
        "koike-hofert-m3-es-0.99",  # X1 has no variance
        "koike-hofert-m1-rvar-0.975-0.99",
        "koike-hofert-m2-coes-given-varevent",
    ],
)
def test_other_questions(name):
    allocation = run(case_job(name, method="smc", draws=16_385))["case"]
    assert not allocation.warnings
    assert_within_errors(allocation, CASES[name]["contribution"], CASES[name]["abs_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "level", "more"),
    [("var", 0.99995, {}), ("rvar", [0.9, 0.9999], {}), ("gini", 0.9, {"loading": 0.5})],
)
def test_a_book_with_a_short_position(measure, level, more):
    allocation = allocate(ELLIPTICAL, BOOK, measure=measure, level=level, **more, **SMC)
    assert_within_errors(allocation, truth(measure, level, **more))


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        GaussianCopula(CORR),
        ClaytonCopula(1, survival=True),
        GumbelCopula(1.8),
        FrankCopula(6),
        NestedClaytonCopula(0.7, [{"assets": ["A", "C"], "theta": 2.5}]),
    ],
    ids=lambda copula: copula.family,
)
def test_every_copula_lands_where_line_does(copula):
    model = Model(
        {"A": SkewT(5, 1.3), "B": Lognormal(0, 0.6), "C": GeneralisedPareto(-0.2)}, copula
    )
    asked = {"measure": "var", "level": 0.999}
    assert_agree(allocate(model, BOOK, **asked, **SMC), allocate(model, BOOK, **asked))


@pytest.mark.slow
def test_an_events_probability_and_means():
    event = [
        {"weights": {"A": 1}, "min": 4},
        {"weights": {"B": -1}, "min": 3, "max": 3.5},
        {"weights": {"C": 1}, "min": 5},
    ]
    model = Model({"A": Normal(), "B": Normal(), "C": Exponential()})
    allocation = allocate(model, event=event, method="smc", draws=32_768)
    means = [stats.truncnorm(4, np.inf).mean(), stats.truncnorm(-3.5, -3).mean(), 6]
    assert_within_errors(allocation, means)
    probability = stats.norm.sf(4) * (stats.norm.sf(3) - stats.norm.sf(3.5)) * np.exp(-5)
    last = allocation.levels[-1].diagnostics
    assert last["probability"] == pytest.approx(allocation.diagnostics["event_probability"])
    assert abs(last["probability"] - probability) < 4 * last["probability_se"] < 0.2 * probability


@pytest.mark.slow
def test_a_plane_with_another_rare_constraint():
    """Given A + B = 6, A is normal with mean 3 and variance ½."""
    event = [{"weights": {"A": 1, "B": 1}, "min": 6, "max": 6}, {"weights": {"A": 1}, "min": 6}]
    allocation = allocate(Model({asset: Normal() for asset in "ABC"}), event=event, **SMC)
    mean = stats.truncnorm(3 * 2**0.5, np.inf, 3, 0.5**0.5).mean()
    assert not allocation.warnings
    assert_within_errors(allocation, [mean, 6 - mean, 0])


@pytest.mark.parametrize(
    ("measure", "ladder", "expected"),
    [
        ("es", "paper", [*np.arange(1, 10) / 10, 0.95, 0.99, 0.995, 0.999]),
        ("var", [0.99, 0.8, 0.95], [0.8, 0.95, 0.99, 0.999]),
    ],
)
def test_one_run_gives_every_level(measure, ladder, expected):
    options = {"levels": ladder}
    allocation = allocate(ELLIPTICAL, BOOK, measure=measure, level=0.999, options=options, **SMC)
    assert [passed.level for passed in allocation.levels] == pytest.approx(expected)
    for passed in allocation.levels:
        assert_within_errors(passed, truth(measure, passed.level))
    assert allocation.levels[-1].contribution == pytest.approx(allocation.contribution)


@pytest.mark.parametrize("kernel", ["uniform", "beta"])
def test_the_papers_kernels_are_right_where_their_weights_are_tame_and_warn(kernel):
    model = Model({"A": Lognormal(0, 1), "B": Exponential(0.5)}, FrankCopula(2))
    asked = {"holdings": {"A": 1, "B": -0.5}, "level": 0.99}
    allocation = allocate(model, options={"kernel": kernel}, **asked, **SMC)
    assert_agree(allocation, allocate(model, **asked))
    assert any("infinite variance" in text for text in allocation.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["uniform", "beta"])
def test_degenerate_weights_are_reported(kernel):
    job = case_job(
        "targino-gumbel1.25-d5-es-0.9999", options={"kernel": kernel}, method="smc", draws=8192
    )
    assert any("degenerate" in text for text in run(job)["case"].warnings)


def test_populations_that_collapse_give_a_warning_or_an_error():
    allocation = allocate(ELLIPTICAL, level=0.999, options={"levels": [0.8]}, **SMC)
    assert any("collapsed" in text for text in allocation.warnings)
    with pytest.raises(InputError, match="not reached"):
        allocate(ELLIPTICAL, level=1 - 1e-8, options={"levels": []}, **SMC)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"measure": "std"}, "no crisis event"),
        ({"draws": 1000}, "2,048 draws"),
        ({"options": {"levels": [0.9, 0.99]}}, "up to the measure's own, 0.975"),
        ({"options": {"levels": "papers"}}, "Did you mean 'paper'"),
        ({"options": {"resample_below": 50}}, "share from 0 to 1"),
        ({"event": {"min": 3}, "options": {"kernel": "beta"}}, "need a measure with a level"),
    ],
)
def test_what_it_cannot_do_is_refused(asked, words):
    with pytest.raises(InputError, match=words):
        allocate(ELLIPTICAL, **SMC | asked)


def test_resampling_keeps_each_populations_mass_and_its_means():
    rng, sizes = np.random.default_rng(0), np.full(2000, 10)
    losses, weights = np.tile(np.arange(3.0), 2000)[:, None], np.tile([0.05, 0.32, 0.63], 2000)
    particles = Particles(losses, losses, weights, np.arange(2000).repeat(3), sizes)
    assert len(particles.resample(0.1, rng).weights) == 6000
    resampled = particles.resample(0.5, rng)
    assert resampled.masses() == pytest.approx(1)
    assert resampled.effective() == pytest.approx(10)
    assert abs(resampled.sums().mean() - 1.58) < 4 * stats.sem(resampled.sums()[:, 0])


def test_the_archive_holds_the_particles_and_their_levels():
    model = Model({"A": Normal(), "fee": Constant(2), "B": Normal()})
    table = {"measure": "es", "level": 0.999, **SMC}
    result = run({"model": model, "allocate": {"far": table}}, out="run.zarr")
    assert load("run.zarr").to_dict() == result.to_dict()
    assert [level["contribution"][1] for level in result["far"].to_dict()["levels"]] == [2] * 6
    assert "ES 99.7%" in terminal_text(sections_of(result), 0)

    tree = xarray.open_datatree("run.zarr", engine="zarr")
    stored = tree["allocations/far"]
    stage = tree["stages"][stored.attrs["stage"]]
    plan = Stage(Archive.open(Location.of("run.zarr")), stage.name).read_plan()
    threshold, weights = plan["threshold"][0], stage["samples/weight"].to_numpy()
    assert (stage["samples/loss"].sum("asset").to_numpy()[weights > 0] >= threshold - 1e-5).all()
    by_population = weights.reshape(128, -1).mean(axis=1)
    assert abs(weights.mean() - stats.norm.sf(threshold / 2**0.5)) < 4 * stats.sem(by_population)
    assert stored["rung_level"].to_numpy() == pytest.approx([0.7, 0.9, 0.97, 0.99, 0.997, 0.999])
    assert 0.2 < stored["rung_effective_share"].min() < stored["rung_effective_share"].max() < 0.5
