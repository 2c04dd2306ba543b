from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from riskalloc.data import demo_portfolio
from riskalloc.models import InputError
from riskalloc.pipeline import allocate
from riskalloc.tasks.schedule import Schedule


@pytest.fixture(scope="module")
def allocation():
    prices, holdings = demo_portfolio(30, 300)
    return allocate(prices, holdings.assign(firm="all"), measure="var", level=0.99)


def test_groups_add_up_and_one_group_has_the_error_of_the_total(allocation):
    frame, sectors = allocation.to_frame(), allocation.by("sector")
    expected = frame.groupby("sector")[["exposure", "contribution", "share"]].sum()
    assert np.allclose(sectors[expected.columns], expected)
    assert allocation.by("firm")["se"].item() == pytest.approx(allocation.total_se)
    assert allocation.by(["firm", "sector"]).loc["all"].equals(sectors)
    assert allocation.by(frame["sector"]).to_numpy().tolist() == sectors.to_numpy().tolist()
    with pytest.raises(InputError, match="Did you mean 'sector'"):
        allocation.by("sektor")


def test_python_leaves_no_files_unless_asked(prices_file):
    allocate(prices_file)
    assert list(Path().iterdir()) == [Path("prices.csv")]


@given(st.sampled_from([512, 2048, 16384]), st.integers(100, 10**8), st.booleans())
def test_batches_tile_the_draws_and_never_share_a_chunk(base, limit, exact):
    schedule = Schedule.of(base, limit, exact=exact)
    rounds = list(schedule.rounds())
    slots = [slot for slots in rounds for slot in slots]
    ends = np.cumsum([slot.draws for slot in slots])
    assert len(rounds[0]) == 8
    assert [slot.batch for slot in slots] == list(range(len(slots)))
    assert [slot.start for slot in slots] == [0, *ends[:-1]]
    assert all(slot.start % schedule.base == 0 for slot in slots)
    assert ends[-1] == limit if exact else limit / 2 < ends[-1] <= limit
