"""What a method can need of a question and a portfolio. Each is a property of its mathematics."""

from enum import Enum

from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.constructions import construction_of


class Need(Enum):
    """A method's need. Each value says why the method does not apply where it is not met."""

    LINEAR = (
        "it is for linear positions only, each with a smooth density of its own, and not for "
        "options, ladders, layers, functions, groups, linked assets one by one, zeros, claim "
        "counts or spliced tails"
    )
    CURVES = (
        "its lines must know where a loss bends, and a function of several assets, an event table, "
        "an empirical margin, a cover on several lines, on events or after another, or a margin "
        "with atoms under a position of several factors may bend anywhere"
    )
    ONE_PERIOD = "it needs the losses' joint density, which paths of several periods lack"
    CRISIS = "there is no crisis event for it to reach, as the measure weighs every outcome"
    STRUCTURE = "it needs the copula's density or latent variables, and this one gives only draws"
    DRAWS_GIVEN = "it needs draws given one asset's loss, and this copula gives only plain ones"
    LOANS = "it is for the loans of [credit]"
    DENSITY = "the correlation matrix is singular, so the losses have no density"

    def is_met(self, question: Question, portfolio: Portfolio) -> bool:
        """Whether the question and the portfolio have what is needed."""
        match self:
            case Need.LINEAR:
                return portfolio.linear
            case Need.CURVES:
                return not portfolio.opaque
            case Need.ONE_PERIOD:
                return question.horizon.periods == 1
            case Need.CRISIS:
                return question.has_crisis
            case Need.STRUCTURE:
                return construction_of(portfolio).moves is not None
            case Need.DRAWS_GIVEN:
                return portfolio.model.copula.draws_given
            case Need.LOANS:
                return portfolio.of_loans
            case Need.DENSITY:
                return portfolio.model.copula.has_density(len(portfolio.assets))


#: The needs of a method that moves through the joint density of the positions' losses.
JOINT_DENSITY = (Need.STRUCTURE, Need.LINEAR, Need.ONE_PERIOD, Need.DENSITY)
