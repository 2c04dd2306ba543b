"""The mixture that a pilot run tunes, from which lines are drawn under an elliptical copula."""

from enum import IntEnum

from ....models.arrays import Floats
from ...records import Record, stored


class Parameter(IntEnum):
    """What describes a component, beside its direction."""

    WEIGHT = 0
    DISTANCE = 1
    WIDTH = 2  # the standard deviation along its direction
    SHAPE = 3  # of V's gamma law
    RATE = 4
    OWN_LINE = 5  # 1 if its direction is one asset, which alone moves along its lines


class LeadingPlan(Record):
    """The leading directions of a large book. See `leading`."""

    directions: Floats = stored("reading", "asset", name="leading")
    widths: Floats = stored("reading", name="leading_width")


class ControlPlan(Record):
    """The fitted control variates. See `controls`."""

    coefficients: Floats = stored("control_kind", "asset", name="control")
    usual_weights: Floats = stored("curve", "node", name="usual_weight")


class CarriedBook(Record):
    """The book that a mixture was last fitted to, in a series of solves. See `warm_start`."""

    sizes: Floats = stored("asset")
    signs: Floats = stored("asset")
    movement: Floats = stored("asset")  # of N along the pilot's main line
    frame: Floats = stored("moment")  # about the total's median, and its spread


class EllipticalMixture(Record):
    """Components by row, of which the first are the main ones, one for each level."""

    line: Floats = stored("asset")  # the main line's direction
    directions: Floats = stored("component", "asset", name="direction")
    settings: Floats = stored("component", "setting", name="mixture")  # by `Parameter`
    tail_width: float  # of the normal law that places a draw beyond the plane
    leading: LeadingPlan | None = None
    controls: ControlPlan | None = None
    book: CarriedBook | None = None
