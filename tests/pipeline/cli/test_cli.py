import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, riskalloc, snapshot, synthetic_prices, write_job

from riskalloc.data.market.basis import Basis
from riskalloc.pipeline import allocate, run

JOB = '[data]\nprices = "prices.csv"\n[allocate.es]\nmeasure = "es"\nlevel = 0.975\n'


def test_the_demo_is_labelled_synthetic_and_names_its_archive():
    done = riskalloc("demo", "--refits", "0")  # the README shows it with them
    assert "synthetic" in done.stdout.splitlines()[0]
    assert all(
        words in done.stdout for words in ("VaR 99.9%", "ES 97.5%", "500 positions", "sector")
    )
    (archive,) = Path("riskalloc-runs").iterdir()
    assert str(archive) in done.stdout
    assert "synthetic" in json.loads(riskalloc("show", archive, "--json").stdout)["warnings"][0]


def test_json_and_csv_hold_the_numbers_that_python_gives(prices_file):
    done = riskalloc(
        "allocate",
        prices_file,
        "--measure",
        "rvar",
        "--level",
        "0.975,0.99",
        "--json",
        "--csv",
        "out.csv",
    )
    printed = json.loads(done.stdout)
    assert printed.keys() == {"allocations", "warnings", "worst_days"}
    allocation = printed["allocations"]["rvar975_99"]
    assert allocation == allocate(prices_file, measure="rvar", level=(0.975, 0.99)).to_dict()
    assert {
        "method",
        "total",
        "total_se",
        "assets",
        "contribution",
        "se",
        "draws",
        "warnings",
    } <= allocation.keys()
    assert allocation["exposure"] == [0.2] * 5
    table = pd.read_csv("out.csv", dtype=str).set_index("asset")
    table = table.drop(columns="allocation").map(float)
    assert table[["contribution", "se"]].to_dict("list") == {
        k: allocation[k] for k in ("contribution", "se")
    }


@pytest.mark.slow
def test_a_job_made_of_the_fit_gives_the_same_risk(prices_file):
    Path("jobs").mkdir()
    prices_file.rename("jobs/prices.csv")
    Path("jobs/job.toml").write_text(JOB)
    stated = json.loads(riskalloc("fit", "jobs/job.toml", "--json").stdout)
    assert stated.keys() == {"model", "portfolio"}
    write_job("stated.json", stated | {"allocate": {"es": {"measure": "es", "level": 0.975}}})
    undated = run("jobs/job.toml")["es"].to_dict() | Basis().to_dict()
    assert run("stated.json")["es"].to_dict() == undated
    assert "5 converged" in riskalloc("fit", "jobs/job.toml").stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "job", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_examples_run(job):
    result = json.loads(riskalloc("run", job, "--json").stdout)
    assert all(
        allocation["total_se"] < 0.02 * allocation["total"]
        for allocation in result["allocations"].values()
    )


@pytest.mark.slow
def test_names_stay_text():
    names = ["=1+1", "[bold]x", "a\x1b[31mb", "@SUM(A1)", "plain"]
    synthetic_prices().set_axis(names, axis=1).to_csv("prices.csv")
    done = riskalloc("allocate", "prices.csv", "--csv", "out.csv")
    assert "[bold]x" in done.stdout
    assert "\x1b" not in done.stdout
    assert pd.read_csv("out.csv")["asset"].tolist() == ["'=1+1", *names[1:3], "'@SUM(A1)", "plain"]


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_stays_out_of_stdout(prices_file):
    reader, writer = pty.openpty()
    command = [Path(sys.executable).with_name("riskalloc"), "allocate", prices_file, "--json"]
    environment = os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=writer, env=environment
    ) as process:
        os.close(writer)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(reader, 4096):
                shown += chunk
        assert "es975" in json.load(process.stdout)["allocations"]
    os.close(reader)
    assert b"fitting" in shown
    assert b"sampling" in shown


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", Path(sys.executable).with_name("riskalloc")]
    for arguments in (["--help"], ["--version"], ["allocate", "--help"]):
        done = subprocess.run([*command, *arguments], capture_output=True, text=True, check=True)
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"numpy", "scipy", "pandas", "numba", "dask", "zarr", "xarray"}
        assert ("pydantic" in imported) == ("allocate" in arguments)  # it doubles the time


def edited(old, new):
    lines = synthetic_prices().round(2).to_csv().splitlines()
    cells = lines[old[0]].split(",")
    cells[old[1]] = new
    return "\n".join([*lines[: old[0]], ",".join(cells), *lines[old[0] + 1 :]])


@pytest.mark.parametrize(
    ("files", "command", "words"),
    [
        ({}, "allocate absent.csv", ["absent.csv", "no such file"]),
        ({"p.csv": ""}, "allocate p.csv", ["p.csv", "empty"]),
        (
            {"p.csv": edited((6, 2), "oops")},
            "allocate p.csv",
            ["p.csv, line 7", "SYN002", "'oops'", "Write"],
        ),
        (
            {"p.csv": edited((6, 2), "0")},
            "allocate p.csv",
            ["p.csv, line 7", "SYN002", "above 0", "Correct"],
        ),
        (
            {"p.csv": edited((0, 2), "SYN001")},
            "allocate p.csv",
            ["p.csv", "duplicate", "SYN001", "Rename"],
        ),
        (
            {"h.csv": "asset,exposure\nSYN001,1\nSYN02,1\n"},
            "allocate prices.csv --holdings h.csv",
            ["h.csv, line 3", "'SYN02' has no prices", "Did you mean 'SYN002'"],
        ),
        ({}, "allocate prices.csv --level 99", ["level", "use 0.99"]),
        ({}, "allocate prices.csv --level 0.01", ["level", "use 0.99"]),
        ({}, "allocate prices.csv --csv prices.csv", ["prices.csv", "input"]),
        ({}, "allocate prices.csv --out .", ["not a riskalloc archive"]),
        ({"j.toml": JOB.replace("0.975", "99")}, "run j.toml", ["j.toml, allocate.es", "use 0.99"]),
        (
            {"j.toml": JOB.replace("level", "levle")},
            "run j.toml",
            ["j.toml, allocate.es", "'levle'", "'level'"],
        ),
        ({"j.toml": JOB + "draws = 1.5\n"}, "run j.toml", ["j.toml, allocate.es.draws", "integer"]),
        ({"j.toml": JOB + "level =\n"}, "run j.toml", ["j.toml", "line 6"]),
        ({"j.json": '{"seed": 1, "seed": 2}'}, "run j.json", ["j.json", "duplicate key 'seed'"]),
        ({}, "show prices.csv", ["prices.csv", "not a riskalloc archive"]),
    ],
    ids=range(16),
)
@pytest.mark.slow
def test_bad_input_gives_one_message_and_changes_nothing(
    prices_file, tmp_path, files, command, words
):
    for name, content in files.items():
        Path(name).write_text(content)
    before = snapshot(tmp_path)
    done = riskalloc(*command.split(), status=2)
    (message,) = done.stderr.splitlines()
    assert all(word in message for word in words), message
    assert not done.stdout
    assert snapshot(tmp_path) == before
