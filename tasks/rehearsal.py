"""A tiny run that compiles what a job on a history needs after its margins are fitted."""

import numpy as np

from ..models.copulas import TCopula
from ..models.margins import StudentT
from ..models.measures.risk import RiskMeasure
from ..models.model import Model
from ..models.portfolio import Portfolio
from .compiled import is_cached
from .fit import copula_df
from .fit.correlation import from_tau
from .fit.kendall import kendall_block, rank
from .methods.quick import quick_estimate
from .question import Question
from .simulate.table_kernels import solve_rows

_ASSETS = 16


def is_needed() -> bool:
    """Whether the kernels have a place on disk, and are not there yet."""
    return is_cached(solve_rows) is False


def rehearse() -> None:
    """Run the kernels, in the order in which a job comes to them."""
    ranked = rank(np.random.default_rng(0).standard_normal((_ASSETS, 100)))
    correlation = from_tau(*kendall_block(ranked, ranked))
    copula_df.log_likelihood(copula_df.pairwise_observations(ranked.uniforms, correlation), 5.0)
    margins = {str(k): StudentT(8) for k in range(_ASSETS)}
    model = Model(margins, TCopula((np.eye(_ASSETS) + 1) / 2, 8))
    quick_estimate(Question(RiskMeasure("var", (0.99,))), Portfolio.of(model, np.ones(_ASSETS)))
