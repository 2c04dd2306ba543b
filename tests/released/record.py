"""Record what a release computes and stores, through its public interface alone.

    python tests/released/record.py NAME

writes NAME.json.gz and NAME.tar.gz beside this file, from the riskalloc that is installed. Run it
once, on a released commit. `test_released.py` holds every later one to them: never rewrite them.
"""

import errno
import gzip
import json
import os
import socket
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

from riskalloc.data import demo_portfolio
from riskalloc.pipeline import backtest, run, whatif

HERE = Path(__file__).parent
CORR = [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]
VAR, ES = {"measure": "var", "level": 0.99}, {"measure": "es", "level": 0.975}
FUND = {"measure": "shortfall", "loss": {"family": "quadratic", "alpha": 1}, "threshold": 1}
COES = {"event": [{"asset": "A", "level": 0.95}], "statistic": {"measure": "es", "level": 0.9}}
SMALL = {"archive": {"keep_samples": 64}}
HELD = {"exposures": {"A": 2, "B": 1, "C": -0.5}}
T_MODEL = {
    "copula": {"family": "t", "df": 6, "corr": CORR},
    "margins": {name: {"family": "student_t", "df": 5 + k} for k, name in enumerate("ABC")},
}
NORMAL_MODEL = {
    "copula": {"family": "gaussian", "corr": CORR},
    "margins": {name: {"family": "normal", "scale": 1 + k} for k, name in enumerate("ABC")},
}
CLAYTON_MODEL = {
    "copula": {"family": "clayton", "theta": 1.5, "survival": True},
    "margins": {
        "A": {"family": "lognormal", "sigma": 0.5},
        "B": {"family": "gamma", "shape": 2},
        "C": {"family": "gpd", "shape": 0.2},
        "cash": {"family": "constant", "value": -1},
    },
}
HISTORY = {
    "data": {"prices": "prices.csv"},
    "fit": {"model": "static"},
    "portfolio": {"holdings": "holdings.csv", "group_by": ["sector"]},
}


def by_method(asked, *methods, **settings):
    return {f"{asked['measure']}-{m}": asked | {"method": m} | settings for m in methods}


#: These are archived too, and between them have every kind of stage.
ARCHIVED = {
    "draws": SMALL
    | {
        "model": T_MODEL,
        "portfolio": HELD,
        "allocate": by_method(VAR, "line", "importance", "mc", "ibp", "kernel", draws=4000)
        | by_method(ES, "regression", draws=4000),
    },
    "chains": SMALL
    | {
        "model": CLAYTON_MODEL,
        "allocate": by_method(ES, "gibbs", "smc", draws=2048)
        | by_method(VAR, "mh", "hmc", draws=2048),
    },
    "formulas": {
        "model": NORMAL_MODEL,
        "portfolio": HELD,
        "allocate": {"exact": ES, "fourier": FUND | {"shock": {"A": 1}}}
        | by_method(FUND, "mc", draws=1000)
        | by_method(FUND, "chebyshev", options={"nodes": 12}),
    },
    "scenarios": {
        "data": {"scenarios": "losses.csv"},
        "portfolio": HELD,
        "allocate": {"es": ES, "coes": COES, "fund": FUND} | by_method(VAR, "kernel"),
    },
    "history": SMALL
    | HISTORY
    | {
        "backtest": {"window": 250, "refit_every": 30},
        "allocate": {
            "es": ES | {"group_standalone": True, "draws": 2000},
            "fhs": VAR | {"method": "fhs"},
            "week": VAR | {"horizon": 5, "draws": 2000},
        },
    },
    "losses": SMALL | {"data": {"losses": "losses.csv"}, "allocate": {"es": ES | {"draws": 2000}}},
    "unfinished": SMALL | {"model": T_MODEL, "allocate": {"var": VAR | {"draws": 300_000}}},
}
JOBS = ARCHIVED | {
    "elliptical": {
        "seed": 3,
        "model": T_MODEL,
        "portfolio": HELD,
        "allocate": by_method(VAR, "mh", "hmc", "smc", draws=4096)
        | by_method(ES, "gibbs", "mh", draws=4096)
        | by_method(ES, "mc", "importance", tolerance=0.02)
        | {
            "rvar": {"measure": "rvar", "level": [0.975, 0.99]},
            "gini": {"measure": "gini", "level": 0.95, "loading": 0.25},
            "std": {"measure": "std", "tolerance": 0.02},
            "coes": COES | {"tolerance": 0.02},
            "band": {"event": [{"min": 4, "max": 6}, {"weights": {"B": 1}, "min": 0}]},
            "fund": FUND | {"tolerance": 0.002, "shock": {"B": 1}},
            "nodes": FUND | {"method": "chebyshev", "tolerance": 0.01},
        },
    },
    "frailty": {
        "model": CLAYTON_MODEL,
        "allocate": {"var": VAR, "es": ES}
        | by_method(VAR, "ibp", "smc", draws=8192)
        | by_method(ES, "gibbs", draws=4096, options={"update": "metropolized"}),
    },
    "forecasts": HISTORY
    | {
        "seed": 1,
        "backtest": {"window": 260},
        "allocate": {"var": VAR, "es": ES | {"tolerance": 0.001}, "fhs": ES | {"method": "fhs"}},
    },
    "wide": {"data": {"prices": "wide.csv"}, "fit": {"model": "static"}, "allocate": {"var": VAR}},
}
BACKTESTED = ("history", "forecasts")
TRADES = {
    "draws": {"A": 1.5, "B": 1.2},
    "formulas": {"A": 1, "B": 1},
    "scenarios": {"A": 2, "B": 1.1},
    "history": {"SYN001": 900_000, "SYN003": -200_000},
}


def write_inputs():
    prices, holdings = demo_portfolio(4, 300, seed=2)
    prices.round(4).to_csv("prices.csv")
    holdings.assign(sector=["Energy", "Health"] * 2).to_csv("holdings.csv")
    demo_portfolio(20, 260, seed=3)[0].round(2).to_csv("wide.csv")
    losses = np.random.default_rng(0).multivariate_normal([0, 0, 0], CORR, 1500)
    np.savetxt("losses.csv", np.exp(losses / 2), "%.4f", ",", header="A,B,C", comments="")


def results_of(name):
    """All that a job gives, in the folder of its input files."""
    job, out = JOBS[name], f"{name}.zarr"
    found = {"run": run(job, out=out).to_dict()}
    if name in BACKTESTED:
        found["backtest"] = backtest(job, out=out).to_dict()
    if name in TRADES:
        found["whatif"] = whatif(out, TRADES[name]).to_dict()
    return found


def leave_unfinished():
    """The disk fills up in the second round."""
    replace = Path.replace

    def filling(source, target):
        if "/line-" in str(target) and str(target).endswith("finished/c.11.0"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    with mock.patch.object(Path, "replace", filling):
        try:
            run(JOBS["unfinished"], out="stopped.zarr", workers=1)
        except OSError:
            return
    raise AssertionError("the run finished")


def record(release):
    def anonymous(entry):
        entry.uid = entry.gid = entry.mtime = 0
        entry.uname = entry.gname = ""
        return entry

    write_inputs()
    recorded = {"results": {name: results_of(name) for name in JOBS}}
    leave_unfinished()
    (HERE / f"{release}.json.gz").write_bytes(gzip.compress(json.dumps(recorded).encode(), mtime=0))
    with tarfile.open(HERE / f"{release}.tar.gz", "w:gz") as bundle:
        for name in ARCHIVED:
            source = "stopped" if name == "unfinished" else name
            bundle.add(f"{source}.zarr", f"archives/{name}.zarr", filter=anonymous)
        for path in sorted(Path().glob("*.csv")):
            bundle.add(path, filter=anonymous)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    HERE = HERE.resolve()
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(socket, "gethostname", str):
        os.chdir(folder)
        record(sys.argv[1])
