"""The methods for measure `shortfall`. Each sets up the scheme that gives its expectations."""

from abc import ABC, abstractmethod
from typing import Any

from ....models.measures.shortfall.families import QuadraticLoss
from ....models.portfolio import Portfolio
from ...question import Question
from ..base import Method
from ..needs import Need
from ..options import named_option, whole_option
from . import transforms
from .chebyshev import Chebyshev
from .combined_margins import has_margins
from .engine import Engine
from .fourier import Fourier
from .monte_carlo import MonteCarlo
from .problem import Problem, Scheme
from .scenarios import Drawn, Scenarios


class ShortfallMethod(Method, ABC):
    """A method for shortfall risk. The positions that it is given all have an exposure."""

    kind = "shortfall"

    def default_max_draws(self, size: int) -> int:
        """As many draws as take about a gigabyte."""
        return min(max(3 * 10**8 // size, 10**5), 2 * 10**7)

    @abstractmethod
    def scheme(self, question: Question, held: Any, engine: Engine) -> Scheme:
        """The scheme that solves the question for a `Portfolio`, or for scenarios' `Holdings`."""


class ByFourier(ShortfallMethod):
    """Shortfall by Fourier transforms, which draws nothing."""

    name = "fourier"
    needs = (Need.LINEAR, Need.ONE_PERIOD)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        return _why_not_quadratic(question) or transforms.why_unsuitable(portfolio)

    def scheme(self, question: Question, held: Portfolio, engine: Engine) -> Scheme:
        return Fourier(Problem.of_model(question, held), held, engine)


class ByMonteCarlo(ShortfallMethod):
    """Shortfall by Monte Carlo, which serves any model and loss function."""

    name = "mc"

    def scheme(self, question: Question, held: Portfolio, engine: Engine) -> Any:
        limit = self.most_draws(question, len(held.columns))
        assert question.shortfall is not None
        loss = question.shortfall.loss.for_assets(held.columns)
        # A table of a combination's quantiles does not reach as far as an exponential loss needs.
        if held.linear or (has_margins(held) and not loss.exponential):
            return MonteCarlo(question, held, limit, engine)
        return Drawn(question, held, limit, engine)


class ByChebyshev(ByMonteCarlo):
    """Shortfall by Chebyshev interpolation. Options `nodes` and `source`."""

    name = "chebyshev"
    needs = (Need.ONE_PERIOD,)
    options = ("nodes", "source")

    def check_options(self, question: Question) -> None:
        whole_option(question, "nodes", 4, 64)
        named_option(question, "source", ("auto", "draws", "fourier"))

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if not has_margins(portfolio):
            return Need.LINEAR.value
        exact = question.options.get("source") == "fourier"
        return _why_not_quadratic(question) or (
            transforms.why_unsuitable(portfolio) if exact else None
        )

    def scheme(self, question: Question, held: Portfolio, engine: Engine) -> Scheme:
        return Chebyshev(super().scheme(question, held, engine), engine)


class ByScenarios(ShortfallMethod):
    """The user's rows are the sample."""

    name = "mc"
    for_scenarios = True
    aliases = ("empirical",)

    def scheme(self, question: Question, held: Any, engine: Engine) -> Scheme:
        return Scenarios(question, held.assets, engine, engine.scenarios())


def _why_not_quadratic(question: Question) -> str | None:
    quadratic = question.shortfall and isinstance(question.shortfall.loss, QuadraticLoss)
    return None if quadratic else "it is for the quadratic loss"
