"""Groups within groups, stand-alone risks, and methods side by side."""

import exact
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import case_job, riskalloc, write_job

from riskalloc.models import InputError, Model, StudentT, TCopula
from riskalloc.pipeline import allocate, load

CORR = 0.4 + 0.6 * np.eye(5)
MODEL = Model({asset: StudentT(5) for asset in "ABCDE"}, TCopula(CORR, 5))
HOLDINGS = pd.DataFrame(
    {"exposure": [1, 2, -1, 3, 1], "unit": list("xxxyy"), "type": list("ppqpq")}, list("ABCDE")
)


def shortfall(members):
    return exact.elliptical("es", 0.975, HOLDINGS["exposure"].to_numpy() * members, 0, 1, CORR, 5)


def test_units_and_types_add_up_with_their_own_errors():
    allocation = allocate(MODEL, HOLDINGS, method="line", group_by=["unit", "type"])
    nested = allocation.by(["unit", "type"])
    truth = HOLDINGS.assign(truth=shortfall(1)).groupby(["unit", "type"])["truth"].sum()
    assert ((nested["contribution"] - truth).abs() < 4 * nested["se"]).all()
    assert_allclose(
        nested["contribution"].groupby("unit").sum(), allocation.by("unit")["contribution"]
    )
    hierarchy = allocation.to_dict()["hierarchy"]
    assert hierarchy["labels"] == [["x", "p"], ["x", "q"], ["y", "p"], ["y", "q"]]
    assert hierarchy["se"] == nested["se"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["model", "scenarios"])
def test_standalone_risks_of_positions_and_groups(source):
    rows = pd.DataFrame(MODEL.sample(200_000, 0), columns=list("ABCDE"))
    data = {"prices": MODEL, "method": "line"} if source == "model" else {"scenarios": rows}
    allocation = allocate(
        **data, holdings=HOLDINGS, group_by="unit", group_standalone=True, out="run.zarr"
    )
    alone = [shortfall(members).sum() for members in np.eye(5)]
    if source == "scenarios":
        alone = np.sort(rows * HOLDINGS["exposure"], axis=0)[-5000:].mean(axis=0)
    assert_allclose(allocation.standalone, alone, rtol=1e-8)
    assert allocation.diversification == pytest.approx(sum(alone) - allocation.total)
    units = allocation.by("unit")
    truth = [shortfall(HOLDINGS["unit"].to_numpy() == unit).sum() for unit in "xy"]
    assert ((units["standalone"] - truth).abs() < 4 * units["standalone_se"]).all()
    assert load("run.zarr")["es975"].to_dict() == allocation.to_dict()


def test_group_risks_need_groups():
    with pytest.raises(InputError, match="Add 'group_by'"):
        allocate(MODEL, group_standalone=True)


@pytest.mark.slow
def test_methods_on_one_question_print_side_by_side():
    job = case_job("koike-hofert-m2-var-0.99")
    asked = job["allocate"]["case"]
    job["allocate"] = {
        m: asked | {"method": m, "draws": 20_000} for m in ("exact", "line", "kernel")
    }
    job["allocate"]["other"] = asked | {"level": 0.9}
    printed = riskalloc("run", write_job("job.json", job)).stdout
    (table,) = printed.split("VaR 99%, side by side")[1:]
    rows = {line.split()[0]: line for line in table.splitlines() if line.strip()}
    assert rows["method"].split()[1:] == ["exact", "line", "kernel"]
    assert rows["portfolio"].split()[1].startswith("8.01013")
    assert rows["X2"].count("±") == 3
