"""The sums that a batch reports for each of its replicates, and that an archive stores."""

from enum import IntEnum

import numpy as np

from ...models.arrays import Floats
from ..question import Question
from ..records import ABSENT, Summable, stored
from .plan import Plan


class Count(IntEnum):
    """The scalar sums kept for the crisis event."""

    DRAWS = 0
    WEIGHT = 1
    SQUARE = 2


class Term(IntEnum):
    """The scalar sums kept for each level."""

    DRAWS = 0
    THRESHOLD = 1
    EXCEEDANCE = 2  # estimates P(S > threshold)
    DENSITY = 3  # estimates the density of S at the threshold
    PLANE_WEIGHT = 4  # the weights behind `plane`
    PLANE_SQUARE = 5  # their squares
    TAIL_WEIGHT = 6  # the weights behind `tail`, as an estimate of P(S > threshold)


class CellMass(IntEnum):
    """The scalar sums kept for each cell."""

    WEIGHT = 0
    SQUARE = 1


class BinMass(IntEnum):
    """The scalar sums kept for each bin of a distortion."""

    WEIGHT = 0
    SHAPED = 1  # the weights times the pilot's g′
    SQUARE = 2


class Part(IntEnum):
    """The sums kept for each cut of a statistic."""

    MASS = 0
    EXCESS = 1
    DENSITY = 2
    SQUARE = 3  # of the weights behind the mass


class Health(IntEnum):
    """The sums over populations that method `smc` keeps for each rung."""

    POPULATIONS = 0
    COLLAPSED = 1  # those with no particle left
    EFFECTIVE_PARTICLES = 2  # before resampling
    MASS = 3  # the normalising constant times the population's size
    MASS_SQUARE = 4


class Sums(Summable):
    """Sums over weighted draws. An array is empty unless the question and the method need it."""

    event: Floats = stored("count", default=ABSENT)
    tail: Floats = stored("asset", default=ABSENT)  # weighted losses in the event
    moments: Floats = stored("moment", "asset", default=ABSENT)  # about the medians, and times S

    scalars: Floats = stored("level", "term", default=ABSENT)
    plane: Floats = stored("level", "asset", default=ABSENT)  # weighted losses at the threshold
    product: Floats = stored("level", "asset", default=ABSENT)  # times S, for points only near it

    cell_mass: Floats = stored("cell", "cell_term", default=ABSENT)
    cell_loss: Floats = stored("cell", "asset", default=ABSENT)

    bin_mass: Floats = stored("bin", "mass", default=ABSENT)
    bin_loss: Floats = stored("bin", "asset", default=ABSENT)

    gini: Floats = stored("asset", default=ABSENT)
    gini_draws: Floats = stored(default=ABSENT)

    # A statistic's regions are the event, and then each plane. A knot has what lies up to the next.
    cut_sum: Floats = stored("cut_number", "column", default=ABSENT)
    beyond: Floats = stored("region", "cut_number", "column", "part", default=ABSENT)
    grid_mass: Floats = stored("region", "column", "knot", default=ABSENT)
    grid_loss: Floats = stored("region", "column", "knot", default=ABSENT)

    parts: Floats = stored("asset", default=ABSENT)  # of method `ibp`
    parts_weight: Floats = stored(default=ABSENT)

    rung_scalars: Floats = stored("rung", "term", default=ABSENT)  # of method `smc`
    rung_plane: Floats = stored("rung", "asset", default=ABSENT)
    rung_tail: Floats = stored("rung", "asset", default=ABSENT)
    rung_health: Floats = stored("rung", "health", default=ABSENT)


#: Stands for an array of `Sums` that `zeros` is to make.
WANTED: Floats = np.zeros(1)
_ENUMS: dict[str, type[IntEnum]] = {
    "count": Count,
    "term": Term,
    "cell_term": CellMass,
    "mass": BinMass,
    "part": Part,
    "health": Health,
}
_FIXED_LENGTHS = {"moment": 2} | {dimension: len(terms) for dimension, terms in _ENUMS.items()}


def labels_of(*dimensions: str) -> dict[str, tuple[str, ...]]:
    """The labels along those dimensions of the sums."""
    return {name: tuple(term.name.lower() for term in _ENUMS[name]) for name in dimensions}


def usual_sums(question: Question, plan: Plan) -> Sums:
    """The sums that any method keeps for that question and plan, each marked as `WANTED`."""

    def wanted_if(condition: object) -> Floats:
        return WANTED if condition else ABSENT

    kind, cuts = question.kind, plan.statistics
    levelled, gini = question.tails.size, question.measure.name == "gini"
    return Sums(
        event=WANTED,
        tail=wanted_if(kind not in ("var", "distortion", "std")),
        moments=wanted_if(kind == "std"),
        scalars=wanted_if(levelled),
        plane=wanted_if(levelled),
        cell_mass=wanted_if(plan.cells),
        cell_loss=wanted_if(plan.cells),
        bin_mass=wanted_if(plan.distortion),
        bin_loss=wanted_if(plan.distortion),
        gini=wanted_if(gini),
        gini_draws=wanted_if(gini),
        cut_sum=wanted_if(cuts),
        beyond=wanted_if(cuts),
        grid_mass=wanted_if(cuts and cuts.grid.size),
        grid_loss=wanted_if(cuts and cuts.stepped.size),
    )


def usual_lengths(question: Question, plan: Plan) -> dict[str, int]:
    """The length of each dimension of the `usual_sums`."""
    lengths = _FIXED_LENGTHS | {"asset": len(plan.median), "level": len(question.tails)}
    if plan.cells:
        lengths["cell"] = len(plan.cells.edges)
    if plan.distortion:
        lengths["bin"] = int(plan.distortion.bins[-1]) + 1
    if plan.statistics:
        lengths["cut_number"], lengths["column"] = plan.statistics.cuts.shape
        lengths["region"] = 1 + bounding_planes(question)
        lengths["knot"] = plan.statistics.grid.shape[-1]
    return lengths


def bounding_planes(question: Question) -> int:
    """The number of planes that bound the crisis event. The VaR event is itself a plane."""
    return 0 if question.kind == "var" else len(question.tails)
