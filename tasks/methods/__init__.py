"""The methods. `auto` takes the first that applies, so the most efficient come first."""

from .base import Method
from .conditional import ConditionalDefaults
from .empirical.method import (
    Empirical,
    FilteredHistorical,
    PlainHistorical,
    ScenarioKernel,
    Smoothed,
)
from .exact import Exact
from .ibp import IntegrationByParts
from .importance import ImportanceSampling
from .line.method import LineSampling
from .mc import CrudeMonteCarlo
from .mcmc.gibbs import GibbsSampler
from .mcmc.hmc import HamiltonianMonteCarlo
from .mcmc.mh import MetropolisHastings
from .shortfall.method import ByChebyshev, ByFourier, ByMonteCarlo, ByScenarios
from .smc.method import SequentialMonteCarlo
from .smoothing import KernelSmoothing, Regression

METHODS: list[Method] = [
    Exact(),
    ConditionalDefaults(),
    LineSampling(),
    ImportanceSampling(),
    CrudeMonteCarlo(),
    GibbsSampler(),
    HamiltonianMonteCarlo(),
    MetropolisHastings(),
    SequentialMonteCarlo(),
    IntegrationByParts(),
    KernelSmoothing(),
    Regression(),
    Smoothed(),
    Empirical(),
    ScenarioKernel(),
    FilteredHistorical(),
    PlainHistorical(),
    ByFourier(),
    ByMonteCarlo(),
    ByChebyshev(),
    ByScenarios(),
]


def methods_for(*, shortfall: bool, scenarios: bool) -> dict[str, Method]:
    """The methods for that sort of question and source, by name."""
    wanted = shortfall, scenarios
    return {m.name: m for m in METHODS if (m.kind == "shortfall", m.for_scenarios) == wanted}
