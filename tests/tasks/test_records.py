"""Records flatten to the fields that an archive stores, and their sums add by replicate."""

from enum import IntEnum

import numpy as np
import pytest

from riskalloc.models.arrays import Floats
from riskalloc.tasks.records import ABSENT, Record, Summable, stored


class Side(IntEnum):
    LOW = 0
    HIGH = 1


class Grid(Record):
    edges: Floats = stored("cell", name="cell_edge")


class Band(Record):
    width: float
    side: Side


class Whole(Record):
    count: int
    centre: Floats = stored("asset", default=ABSENT)
    flag: bool = False
    part: Grid | Band | None = None


class Totals(Summable):
    loss: Floats = stored("asset", default=ABSENT)
    draws: Floats = stored(default=ABSENT)
    unused: Floats = stored("cell", default=ABSENT)


def test_a_record_and_its_part_are_stored_side_by_side_without_their_defaults():
    whole = Whole(count=3, part=Grid(edges=np.array([1.0, 2.0])))
    assert {name: x.tolist() for name, x in whole.to_arrays().items()} == {
        "count": 3.0,
        "cell_edge": [1.0, 2.0],
    }
    assert whole.dimensions() == {"count": (), "cell_edge": ("cell",)}


def test_stored_floats_come_back_as_their_declared_types():
    values = {"count": 3, "flag": 1, "width": 0.5, "side": 1, "of_another_record": 9}
    whole = Whole.from_arrays({name: np.array(float(x)) for name, x in values.items()})
    assert type(whole.count) is int and whole.flag is True and not whole.centre.size
    assert whole.part.side is Side.HIGH and whole.part.width == 0.5


def test_a_missing_field_drops_an_optional_part_and_refuses_a_whole_record():
    assert Whole.from_arrays({"count": np.ones(()), "width": np.ones(())}).part is None
    with pytest.raises(KeyError, match="no Whole"):
        Whole.from_arrays({"flag": np.ones(())})


def test_replace_copies_and_refuses_a_wrong_name():
    whole = Whole(count=3)
    assert (whole.replace(count=4).count, whole.count) == (4, 3)
    with pytest.raises(TypeError, match="no field 'cuont'"):
        whole.replace(cuont=4)


def test_sums_add_through_a_replicate_and_leave_one_out():
    sums = Totals(loss=np.ones(1), draws=np.ones(1)).zeros(3, {"asset": 2})
    for number in range(3):
        sums.replicate(number).add(Totals(loss=np.array([number, 10.0]), draws=np.ones(())))
    others = sums.leave_one_out(sums.total())
    assert others.loss.tolist() == [[3, 20], [2, 20], [1, 20]]
    assert others.draws.tolist() == [2, 2, 2]
    assert others.to_arrays().keys() == {"loss", "draws"}
