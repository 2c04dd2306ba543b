"""A figure that a question needs on its way, from one batch on fixed random numbers."""

from dataclasses import replace

import numpy as np

from ...models.copulas import Independence
from ...models.errors import InputError
from ...models.portfolio import Portfolio
from ..estimate import Estimate
from ..question import Question
from ..simulate.constructions import sampler_for
from ..simulate.presample import presample
from .base import SamplingMethod
from .combine import Accumulator, combine
from .importance import ImportanceSampling
from .line.method import LineSampling
from .mc import CrudeMonteCarlo

_PRESAMPLE, _LINES, _TILTED, _PLAIN = 2**14, 2**16, 2**20, 2**22
_MOST_VALUES = 2**28  # of plain draws for a mean
_RARE_LEVEL = "a `level` in the event is too rare for plain draws to place. Give `min`."


def quick_estimate(question: Question, portfolio: Portfolio) -> Estimate:
    """Contributions that are good to about a thousandth, and the same on every call."""
    periods, model = question.horizon.periods, portfolio.model
    if periods > 1 and len(portfolio.assets) == 1 and not model.factor_garch:
        portfolio = replace(portfolio, model=replace(model, copula=Independence()))
    method, draws = _method(question, portfolio)
    rng, sampler, sums = np.random.default_rng(0), sampler_for(portfolio), Accumulator()
    sketch, _ = presample(sampler, max(method.presample_draws(question, draws), _PRESAMPLE), rng, 0)
    plan = method.calibrate(question, sampler, sketch, rng)
    sums.add(
        method.compute(question, method.prepare(question, sampler, plan), plan, draws, rng, 0).sums
    )
    if (estimate := combine(method, question, plan, sums)) is None:
        raise InputError(_RARE_LEVEL)
    return estimate


def _method(question: Question, portfolio: Portfolio) -> tuple[SamplingMethod, int]:
    """The method for a quick estimate, and its number of draws."""
    periods = question.horizon.periods
    if question.kind != "event" and not LineSampling().why_not(question, portfolio, 0):
        return LineSampling(), _LINES * (1 + (portfolio.linear and periods > 1))
    if (portfolio.joint or portfolio.assembled) and not ImportanceSampling().why_not(
        question, portfolio, 0
    ):
        return ImportanceSampling(), _TILTED
    if question.kind == "event":
        return CrudeMonteCarlo(), min(_MOST_VALUES // (len(portfolio.columns) * periods), _PLAIN)
    if CrudeMonteCarlo().why_not(question, portfolio, _PLAIN // 100):
        raise InputError(_RARE_LEVEL)
    return CrudeMonteCarlo(), _PLAIN
