"""The closed form for a multivariate normal or t model (Koike and Minami 2019, equation 11).

There E[X | S] is linear in S, so each position takes its beta of the portfolio's risk.
"""

import math

import numpy as np

from ...models.margins import Margin, Normal, SkewT, StudentT
from ...models.measures.standalone import risk_of
from ...models.portfolio import Portfolio
from ..estimate import Estimate
from ..question import Question
from .base import Method
from .needs import Need

_QUADRATURE_ERROR = 1e-9


class Exact(Method):
    """The closed form for a multivariate normal or t model, which draws nothing."""

    name = "exact"
    kind = "formula"
    needs = (Need.LINEAR, Need.ONE_PERIOD)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        freedoms, size = set(map(_df, portfolio.model.margins.values())), len(portfolio.assets)
        if size > 1:
            freedoms.add((portfolio.model.copula.normal_mixture(size) or (None, None))[1])
        if len(freedoms) > 1 or None in freedoms:
            return "the model is not a multivariate normal or t"
        if question.in_series:
            return "it reads the model's own parameters, and not those of each period"
        if question.event is not None or question.statistics:
            return "it gives Euler contributions only, with no stated event or statistic"
        return None

    def solve(self, question: Question, portfolio: Portfolio) -> Estimate:
        """The Euler contributions, with the error of quadrature as their floor."""
        margins, copula = list(portfolio.model.margins.values()), portfolio.model.copula
        tables, df = [margin.to_table() for margin in margins], _df(margins[0]) or math.inf
        centres, sizes = (
            portfolio.exposures * [t[key] for t in tables] for key in ("loc", "scale")
        )
        correlation, _ = copula.normal_mixture(len(sizes)) or (np.ones((1, 1)), df)
        covariances = sizes * (correlation @ sizes)
        variance = float(covariances.sum())
        hedged = variance <= 1e-14 * np.abs(sizes).sum() ** 2
        standard = risk_of(Normal() if math.isinf(df) else StudentT(df), 1.0, question.measure)
        risks = covariances * (0.0 if hedged else standard / math.sqrt(variance))
        values = risks + centres * (question.kind != "std")
        return Estimate(values, np.zeros((1, len(values))), _QUADRATURE_ERROR * np.abs(risks))


def _df(margin: Margin) -> float | None:
    """A t margin's degrees of freedom, infinity for a normal one, and otherwise None."""
    if isinstance(margin, StudentT) or (isinstance(margin, SkewT) and margin.skew == 1):
        return margin.df
    return math.inf if isinstance(margin, Normal) else None
