"""Archives of format 2, which the second release wrote under its own defaults.

    python tests/released/second.py

writes second.json.gz and second.tar.gz beside this file. It was run once, on that release.
"""

import gzip
import json
import os
import socket
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from riskalloc.data import demo_portfolio
from riskalloc.pipeline import backtest, run

HERE = Path(__file__).resolve().parent
VAR, ES = {"measure": "var", "level": 0.99}, {"measure": "es", "level": 0.975}
FEW = {"draws": 2000}
HISTORY = {"data": {"prices": "prices.csv"}, "archive": {"keep_samples": 16}}
HELD = {"portfolio": {"holdings": "holdings.csv", "group_by": ["sector"]}}
PUT = {"kind": "put", "quantity": 100, "strike": 95, "price": 100, "expiry": 0.2, "volatility": 0.3}
LINES = {
    "A": {"family": "gamma", "shape": 2, "zero": 0.3},
    "B": {"family": "lognormal", "layer": {"attachment": 0.5, "limit": 4}},
}
JOBS = {
    "plain": HISTORY | HELD | {"allocate": {"es": ES, "var": VAR}},
    "dynamic": HISTORY
    | HELD
    | {
        "fit": {"model": "dynamic"},
        "backtest": {"window": 280},
        "allocate": {"es": ES | FEW | {"refits": 3}, "week": VAR | FEW | {"horizon": 5}},
    },
    "options": HISTORY
    | {
        "portfolio": {
            "positions": [{"asset": "SYN001", "exposure": 1e4}, {"asset": "SYN001"} | PUT]
        },
        "allocate": {"es": ES | FEW, "week": ES | FEW | {"horizon": 5}},
    },
    "books": HISTORY | {"portfolio": {"books": "books"}, "allocate": {"es": ES | FEW}},
    "lines": {
        "model": {"copula": {"family": "gumbel", "theta": 1.4}, "margins": LINES},
        "archive": {"keep_samples": 16},
        "allocate": {
            "es": ES | {"method": "mc", "draws": 8000},
            "gini": ES | FEW | {"measure": "gini", "loading": 0.25},
            "wang": FEW | {"measure": "wang", "loading": 1},
            "covar": ES | FEW | {"statistic": {"measure": "var", "level": 0.5}},
        },
    },
}


def write_inputs():
    prices, holdings = demo_portfolio(4, 300, seed=2)
    prices.round(4).to_csv("prices.csv")
    holdings.assign(sector=["Energy", "Health"] * 2).to_csv("holdings.csv")
    Path("books").mkdir()
    holdings[:3].to_csv("books/one.csv")
    holdings[1:].to_csv("books/two.csv")


def record():
    def anonymous(entry):
        return entry.replace(uid=0, gid=0, mtime=0, uname="", gname="", deep=False)

    write_inputs()
    results = {name: run(job, out=f"{name}.zarr").to_dict() for name, job in JOBS.items()}
    results["backtest"] = backtest(JOBS["dynamic"], out="dynamic.zarr").to_dict()
    (HERE / "second.json.gz").write_bytes(gzip.compress(json.dumps(results).encode(), mtime=0))
    with tarfile.open(HERE / "second.tar.gz", "w:gz") as bundle:
        for path in sorted(Path().iterdir()):
            bundle.add(path, filter=anonymous)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(socket, "gethostname", str):
        os.chdir(folder)
        record()
