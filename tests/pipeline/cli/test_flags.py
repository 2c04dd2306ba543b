"""The flags of `riskalloc allocate` make the job that has the same keys."""

import shlex
from unittest import mock

import pytest
from support import riskalloc

from riskalloc.pipeline.cli import commands
from riskalloc.pipeline.job.job import read_job

ES = {"es975": {"measure": "es", "level": 0.975}}
MIXED = {"family": "mixed", "alpha": 1.0, "h": "linear", "beta": 2.0}
CASES = {
    "--seed 3 --keep-samples 5": {"seed": 3, "archive": {"keep_samples": 5}},
    "--measure RVaR --level 0.9,0.99 --statistic es --statistic-level 0.8": {
        "allocate": {
            "rvar90_99": {
                "measure": "rvar",
                "level": [0.9, 0.99],
                "statistic": {"measure": "es", "level": 0.8},
            }
        }
    },
    "--measure shortfall --loss mixed --alpha 1 --h linear --beta 2 --threshold 1": {
        "allocate": {"shortfall": {"measure": "shortfall", "loss": MIXED, "threshold": 1}}
    },
    "--holdings h.csv --group-by a,b --group-by c --holdings-month-first --risk-factors 'A, B'": {
        "portfolio": {
            "holdings": "h.csv",
            "group_by": ["a,b", "c"],
            "day_first": False,
            "factors": ["A", "B"],
        }
    },
    "--no-synchronise --differences A,B --differences C --currency usd --currencies D=EUR,E=GBP": {
        "data": {
            "prices": "p.csv",
            "synchronise": False,
            "differences": ["A", "B", "C"],
            "currency": "USD",
            "currencies": {"D": "EUR", "E": "GBP"},
        }
    },
    "--returns log --factors 2 --margin normal": {
        "fit": {"returns": "log", "factors": 2, "margin": "normal"}
    },
    "--kind losses --censored A=limit --margin gpd --survival": {
        "data": {"losses": "p.csv", "censored": {"A": "limit"}},
        "fit": {"margin": "gpd", "survival": True},
    },
}


@pytest.mark.parametrize("flags", CASES)
def test_flags_stand_for_keys(flags):
    with mock.patch.object(commands, "run") as run:
        riskalloc("allocate", "p.csv", *shlex.split(flags))
    expected = read_job({"data": {"prices": "p.csv"}, "allocate": ES} | CASES[flags])
    assert run.call_args.args[0].record() == expected.record()


def test_a_level_that_is_no_number_gives_one_message():
    (message,) = riskalloc("allocate", "p.csv", "--level", "high", status=2).stderr.splitlines()
    assert "a level must be a number such as 0.99, not 'high'." in message
