"""The moves that large books get, in the copula's latent space."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats
from support import assert_agree, assert_cover, assert_within_errors, estimates_over_seeds

from riskalloc.models import GaussianCopula, Model, Normal, SkewT, SkewTCopula, StudentT, TCopula
from riskalloc.models.events import Event
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate
from riskalloc.tasks.methods.mcmc.metropolis import Renewing
from riskalloc.tasks.simulate.constructions import moves_for, sampler_for
from riskalloc.tasks.simulate.elliptical.direction import monotone_direction
from riskalloc.tasks.simulate.markov.density import Density

SIZE = 24
LOADINGS = np.column_stack([np.linspace(0.4, 0.7, SIZE), 0.4 * np.cos(np.arange(SIZE))])
CORR = LOADINGS @ LOADINGS.T + np.diag(1 - np.sum(LOADINGS**2, axis=1))
NAMES = [f"X{k}" for k in range(SIZE)]
CURVED = {name: SkewT(7 + k % 3, 1.1) for k, name in enumerate(NAMES)}
MODELS = {
    "normal": Model(dict.fromkeys(NAMES, Normal()), GaussianCopula(CORR)),
    "t": Model(dict.fromkeys(NAMES, StudentT(8)), TCopula(CORR, 8)),
    "curved": Model(CURVED, TCopula(CORR, 15)),
    "skewed": Model(CURVED, SkewTCopula(CORR, 12, 0.7 * LOADINGS[:, 0])),
}
BOOKS = {"long": np.ones(SIZE), "hedged": np.where(np.arange(SIZE) % 2, 1.0, -1.2)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["renewal", "hamiltonian"])
@pytest.mark.parametrize(
    ("model", "book", "upper"),
    [("normal", "long", 1), ("curved", "hedged", 0.98), ("skewed", "hedged", 1)],
)
def test_chains_from_one_far_point_reach_the_law_of_plain_draws_in_the_band(
    kind, model, book, upper
):
    rng, sampler = np.random.default_rng(0), sampler_for(Portfolio.of(MODELS[model], BOOKS[book]))
    losses = MODELS[model].sample(40_000, rng) * BOOKS[book]
    totals = losses.sum(axis=1)
    ends = np.quantile(totals, 0.95), np.quantile(totals, upper) if upper < 1 else np.inf
    event, density = Event(np.ones((1, SIZE)), *np.array(ends)[:, None]), Density(sampler)
    inside = losses[event.contains(losses)]
    line = monotone_direction(BOOKS[book], sampler.signs, CORR, sampler.normals.factor)
    moves = moves_for(sampler, line)
    if kind == "renewal":
        kernel = Renewing(density, event, moves.renewal())
    else:
        kernel = moves.hamiltonian(density, event, np.eye(2), 0.3, 5)
        kernel = moves.hamiltonian(density, event, kernel.matched_axes(inside, rng), 0.3, 5)
    starts = np.tile(inside[np.linalg.norm(inside, axis=1).argmax()], (1000, 1))
    *_, last = islice(kernel.run(starts, np.ones(1000), rng), 120 if kind == "renewal" else 30)
    views = [
        np.column_stack([x, x.sum(axis=1), np.abs(x).sum(axis=1)]) for x in (last.losses, inside)
    ]
    assert stats.ks_2samp(*views).pvalue.min() > 2 * stats.norm.sf(4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mh", "hmc", "gibbs", "smc"])
def test_each_sampler_gives_the_closed_form(method):
    asked = {"measure": "es", "level": 0.999}
    found = allocate(MODELS["t"], method=method, draws=16_384, **asked)
    assert_within_errors(found, allocate(MODELS["t"], **asked).contribution)
    assert found.warnings == ()
    assert found.diagnostics.get("latent", method in ("gibbs", "smc"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "model", "book", "asked"),
    [
        ("hmc", "skewed", "hedged", {"measure": "var", "level": 0.999}),
        ("hmc", "curved", "long", {"measure": "rvar", "level": [0.99, 0.999]}),
        ("mh", "skewed", "hedged", {"measure": "es", "level": 0.999}),
        ("gibbs", "skewed", "long", {"measure": "rvar", "level": [0.99, 0.999]}),
        ("smc", "skewed", "long", {"measure": "var", "level": 0.999}),
        ("smc", "curved", "hedged", {"measure": "es", "level": 0.99}),
    ],
)
def test_they_agree_with_lines_on_other_models(method, model, book, asked):
    held = dict(zip(NAMES, BOOKS[book], strict=True))
    found = allocate(MODELS[model], held, method=method, draws=32_768, **asked)
    assert_agree(found, allocate(MODELS[model], held, **asked))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["mh", "hmc", "smc"])
def test_their_errors_cover(method):
    held, asked = Portfolio.of(MODELS["t"], BOOKS["long"]), {"measure": "es", "level": 0.99}
    estimates = estimates_over_seeds(held, range(200), 4, method=method, draws=4096, **asked)
    assert_cover(estimates, allocate(MODELS["t"], **asked).contribution)
