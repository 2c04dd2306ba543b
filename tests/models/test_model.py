import json

import numpy as np
import pandas as pd
import pytest

from riskalloc.models import (
    ClaytonCopula,
    GaussianCopula,
    InputError,
    Model,
    Normal,
    StudentT,
    TCopula,
)
from riskalloc.models.copulas import COPULAS
from riskalloc.pipeline import allocate

NORMAL = {"family": "normal"}
PAIR = {"A": NORMAL, "B": NORMAL}


def gaussian(corr, **more):
    return {"family": "gaussian", "corr": corr, **more}


def test_corr_follows_the_copulas_own_list_of_assets():
    corr = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    table = {"margins": PAIR | {"C": NORMAL}, "copula": gaussian(corr, assets=["C", "A", "B"])}
    model = Model.from_dict(table)
    assert model.assets == ("A", "B", "C")
    assert model.copula.corr.tolist() == [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]]


def test_a_model_survives_json_with_its_keys_reordered():
    corr = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    model = Model({"Z": Normal(1, 2), "A": StudentT(4), "M": Normal()}, TCopula(corr, 5))
    again = Model.from_dict(json.loads(json.dumps(model.to_dict(), sort_keys=True)))
    assert again.assets == ("A", "M", "Z")
    assert again.select(model.assets).to_dict() == model.to_dict()


@pytest.mark.parametrize(
    ("margin", "words"),
    [
        ({"family": "norml"}, "Did you mean 'normal'"),
        ({"family": "normal", "scal": 1}, "Did you mean 'scale'"),
        ({"family": "normal", "scale": 0}, "scale must be above 0"),
        ({"family": "normal", "loc": "1"}, "loc must be a finite number"),
        ({"family": "student_t"}, "needs the parameter 'df'"),
        (3, "'family' key"),
    ],
)
def test_a_bad_margin_is_named(margin, words):
    with pytest.raises(InputError, match=f"model.margins.A: .*{words}"):
        Model.from_dict({"margins": {"A": margin}})


@pytest.mark.parametrize(
    ("copula", "words"),
    [
        (gaussian([[1, 2], [2, 1]]), "between -1 and 1"),
        (gaussian([[1, 0.2], [0.3, 1]]), "symmetric"),
        (gaussian([[0.5, 0], [0, 1]]), "diagonal"),
        (gaussian([[1, 0], [0]]), "square"),
        (gaussian([[1]]), "2 margins"),
        (gaussian([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "not positive semidefinite"),
        (gaussian([[1, 0], [0, 1]], assets=["A", "X"]), "exactly once"),
        ({"family": "t", "df": -1, "corr": [[1, 0], [0, 1]]}, "df must be above 0"),
    ],
)
def test_a_bad_copula_is_named(copula, words):
    with pytest.raises(InputError, match=f"model.copula: .*{words}"):
        Model.from_dict({"margins": PAIR, "copula": copula})


def test_a_subclass_that_is_not_listed_is_refused_and_a_listed_one_is_used(monkeypatch):
    class Skewed(TCopula):
        pass

    class Shifted(Normal):
        pass

    class Mirrored(ClaytonCopula):
        family = "mirrored"

        def flips(self, size):
            return -super().flips(size)

    margins = {"A": Normal(), "B": Normal()}
    for model in (
        Model(margins, Skewed(np.eye(2), 5)),
        Model({"A": Shifted()}),
        Model(margins, Mirrored(2)),
    ):
        with pytest.raises(InputError, match="is not a known family"):
            allocate(model)
    monkeypatch.setitem(COPULAS, "mirrored", Mirrored)
    found, expected = (
        allocate(Model(margins, c)) for c in (Mirrored(2), ClaytonCopula(2, survival=True))
    )
    assert found.total == expected.total


def test_a_table_of_correlations_is_matched_by_name():
    names, margins = list("bcad"), dict.fromkeys("abc", Normal())
    table = pd.DataFrame(np.eye(4), names, names)
    table.loc["b", "c"] = table.loc["c", "b"] = 0.9
    expected = [[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]]
    for given in (table, table.sort_index(), table.reset_index(), table.iloc[:3, :3]):
        assert Model(margins, GaussianCopula(given)).copula.corr.tolist() == expected
        stated = {"margins": margins, "copula": {"family": "t", "df": 4, "corr": given}}
        assert Model.from_dict(stated).copula.corr.tolist() == expected
    unrelated = pd.DataFrame(expected, list("xyz"), list("xyz"))
    assert Model(margins, GaussianCopula(unrelated)).copula.corr.tolist() == expected
    with pytest.raises(InputError, match="names some assets, but not a"):
        Model(margins, GaussianCopula(table.drop(index="a", columns="a")))
