"""Each kernel moves, and leaves a law that can be drawn exactly as it is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from riskalloc.models import (
    ClaytonCopula,
    FrankCopula,
    Gamma,
    GaussianCopula,
    GeneralisedPareto,
    GumbelCopula,
    Lognormal,
    Model,
    NestedClaytonCopula,
    NestedGumbelCopula,
    SkewT,
    TCopula,
)
from riskalloc.models.events import Event
from riskalloc.models.portfolio import Portfolio
from riskalloc.tasks.methods.mcmc import metropolis
from riskalloc.tasks.methods.mcmc.diagnostics import PROBABILITIES, Mixing, disagreement, suspicious
from riskalloc.tasks.methods.mcmc.frame import Frame
from riskalloc.tasks.methods.mcmc.gibbs import Gibbs
from riskalloc.tasks.methods.mcmc.hamiltonian import Hamiltonian, Walls, drift, tune_by_paper
from riskalloc.tasks.methods.mcmc.transfers import Transfers
from riskalloc.tasks.simulate.constructions import moves_for, sampler_for
from riskalloc.tasks.simulate.markov.density import Density
from riskalloc.tasks.simulate.markov.kernel import Interleaved, trial
from riskalloc.tasks.simulate.sweeps import Sweeper
from riskalloc.tasks.tally.blocks import Weighted

FOUR_SIGMA = 2 * stats.norm.sf(4)
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
COPULAS = {
    "gaussian": GaussianCopula(CORR),
    "t": TCopula(CORR, 4),
    "clayton": ClaytonCopula(2, survival=True),
    "gumbel": GumbelCopula(1.8),
    "frank": FrankCopula(6),
    "nested": NestedClaytonCopula(0.7, [{"assets": ["A", "C"], "theta": 2.5}]),
    "nested gumbel": NestedGumbelCopula(1.3, [{"assets": ["A", "C"], "theta": 2.5}]),
}
EXPOSURES = np.array([1, 2, -1.5])
EVENT = Event(np.array([[1.0, 1, -1], [0, -1, 0.5]]), np.array([5, -np.inf]), np.array([14, -2.5]))


def density_for(name):
    margins = {"A": SkewT(5, 1.3), "B": Lognormal(0, 0.6), "C": GeneralisedPareto(-0.2)}
    return Density(sampler_for(Portfolio.of(Model(margins, COPULAS[name]), EXPOSURES)))


def by_rejection(density, seed):
    losses = density.sampler.portfolio.model.sample(40_000, seed) * EXPOSURES
    return losses[EVENT.contains(losses)]


def frame_of(losses, event=EVENT):
    return Frame.of(Weighted(losses, np.ones(len(losses))), event, np.ones(3))


def assert_invariant(kernel, density):
    path, _ = trial(kernel, by_rejection(density, 0), np.random.default_rng(2), 8)
    assert EVENT.contains(path[-1]).all()
    assert np.corrcoef(path[0].sum(axis=1), path[-1].sum(axis=1))[0, 1] < 0.5
    views = np.column_stack([np.eye(3), [1, -1, 0], [1, 0, 1]])
    assert (
        stats.ks_2samp(path[-1] @ views, by_rejection(density, 1) @ views).pvalue.min()
        > FOUR_SIGMA / 5
    )


@pytest.mark.parametrize("name", COPULAS)
def test_the_tabulated_density_is_the_models(name):
    density = density_for(name)
    model, losses = density.sampler.portfolio.model, by_rejection(density, 0)[:500]
    values, gradients = density.with_gradient(losses)
    assert np.ptp(values - model.log_density(losses / EXPOSURES)) < 2e-3
    assert np.median(np.abs(gradients - model.gradient(losses / EXPOSURES) / EXPOSURES)) < 1e-3
    assert density.value(np.array([[0.0, -1, -1], [0, 1, -8]])).tolist() == [-np.inf, -np.inf]


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.parametrize("scan", ["random", "deterministic", "permutation"])
def test_gibbs_updates(name, scan):
    density = density_for(name)
    assert_invariant(
        Gibbs(density, EVENT, Sweeper(density.sampler, scan, np.array([0.5, 0.3, 0.2]))), density
    )


@pytest.mark.parametrize("name", ["clayton", "gumbel", "frank"])
def test_metropolized_updates(name):
    density = density_for(name)
    assert_invariant(Gibbs(density, EVENT, Sweeper(density.sampler, metropolized=True)), density)


@pytest.mark.parametrize("name", COPULAS)
def test_hamiltonian_trajectories(name):
    density = density_for(name)
    kernel = Hamiltonian.of(density, EVENT, frame_of(by_rejection(density, 3)), 0.3, 4, True)
    assert_invariant(kernel, density)


@pytest.mark.parametrize("name", COPULAS)
def test_collective_moves(name):
    density = density_for(name)
    sweeper = Sweeper(density.sampler, collective=moves_for(density.sampler, np.eye(3)[0]))
    assert_invariant(Gibbs(density, EVENT, sweeper), density)


@pytest.mark.parametrize(
    "proposal", [metropolis.random_walk(1.0), metropolis.elliptical(), metropolis.mpcn(0.8)]
)
def test_metropolis_hastings(proposal):
    density = density_for("t")
    assert_invariant(
        metropolis.Metropolis(density, EVENT, frame_of(by_rejection(density, 3)), proposal), density
    )


@pytest.mark.parametrize("name", ["dirichlet", "mpcn", "hmc", "transfers", "resampler"])
def test_gammas_on_a_plane_stay_dirichlet(name):
    shapes, rng = np.array([1.0, 2, 4]), np.random.default_rng(0)
    density = Density(
        sampler_for(Portfolio.of(Model({f"X{a}": Gamma(a) for a in shapes}), np.ones(3)))
    )
    plane = Event(np.ones((1, 3)), np.array([9.0]), np.array([9.0]))
    losses = 9 * rng.dirichlet(shapes, 8000)
    frame = frame_of(losses, plane)

    def weighted(rng, steps, chains):
        flat = rng.dirichlet(np.ones(3), (steps, chains))
        return Weighted(9 * flat, np.prod(flat ** (shapes - 1), axis=-1))

    kernel = {
        "dirichlet": metropolis.Metropolis(
            density, plane, frame, metropolis.dirichlet(frame, np.zeros(3), np.array([2, 1.5, 2]))
        ),
        "mpcn": metropolis.Metropolis(density, plane, frame, metropolis.mpcn(0.8)),
        "hmc": tune_by_paper(Hamiltonian.of(density, plane, frame, 1, 1, False), losses[:8], rng),
        "transfers": Interleaved(
            Hamiltonian.of(density, plane, frame, 1e-9, 1, False), Transfers(density, plane).move
        ),
        "resampler": metropolis.Resampler(weighted),
    }[name]
    run = kernel.run(losses, np.prod((losses / 9) ** (shapes - 1), axis=1), rng)
    last = [next(run) for _ in range(8)][-1].losses
    assert_allclose(last.sum(axis=1), 9)
    assert np.corrcoef(last[:, 2], losses[:, 2])[0, 1] < 0.5
    for column, shape in zip(last.T, shapes, strict=True):
        assert stats.kstest(column / 9, stats.beta(shape, 7 - shape).cdf).pvalue > FOUR_SIGMA / 3


def test_one_reflection_by_hand():
    nothing = Event(np.zeros((0, 1)), np.zeros(0), np.zeros(0))
    losses, velocities = np.array([[0.3]]), np.array([[-1.0]])
    drift(Walls.of(nothing, np.array([[0, np.inf]]), np.eye(1)), losses, velocities, np.ones(1))
    assert_allclose([losses[0, 0], velocities[0, 0]], [0.7, 1])


def test_reflection_is_reversible_stays_inside_and_keeps_the_energy():
    density, rng = density_for("gaussian"), np.random.default_rng(0)
    start, supports = by_rejection(density, 0), density.sampler.portfolio.supports()
    frame, times = frame_of(start), np.full(len(start), 20.0)
    walls = Walls.of(EVENT, supports, frame.axes.T @ frame.axes)
    pushes = rng.standard_normal(start.shape)
    losses, velocities = start.copy(), pushes @ frame.axes
    drift(walls, losses, velocities, times)
    assert EVENT.contains(losses).all()
    assert ((losses >= supports[:, 0]) & (losses <= supports[:, 1])).all()
    assert np.mean(np.abs(velocities @ frame.readers - pushes).max(axis=1) > 0.01) > 0.9
    assert_allclose(
        np.linalg.norm(velocities @ frame.readers, axis=1), np.linalg.norm(pushes, axis=1)
    )
    velocities *= -1
    drift(walls, losses, velocities, times)
    assert_allclose(losses, start, atol=1e-8)


def test_a_missed_mode_shows_against_the_presample_though_r_hat_is_blind_to_it():
    rng = np.random.default_rng(0)
    quantiles = np.quantile(rng.normal(8 * (rng.random((20_000, 1)) < 0.2)), PROBABILITIES, axis=0)
    for share, missed in ((0.2, False), (0, True)):
        draws = rng.normal(8 * (rng.random((16, 256, 1)) < share))
        mixing = Mixing.of(draws, np.zeros(1, bool))
        assert mixing.r_hat[0] < 1.01
        assert (disagreement(draws, quantiles, 20_000, mixing)[0] > suspicious(1)) == missed
