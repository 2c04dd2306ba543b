"""The estimators. `auto` takes the first that applies, so the most efficient come first."""

from .base import Estimator
from .chains.gibbs import GibbsSampler
from .chains.hmc import HamiltonianMonteCarlo
from .chains.mh import MetropolisHastings
from .exact import Exact
from .ibp import IntegrationByParts
from .importance import ImportanceSampling
from .line.method import LineSampling
from .mc import CrudeMonteCarlo
from .smc.method import SequentialMonteCarlo
from .smoothing import KernelSmoothing, Regression

METHODS: dict[str, Estimator] = {
    method.name: method
    for method in (
        Exact(),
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
    )
}
