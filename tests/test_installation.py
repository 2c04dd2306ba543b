"""Install riskalloc outside the checkout, and run the main job from there."""

import json
import math
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from support import REAL_DATA, ROOT, synthetic_prices

from riskalloc.pipeline import allocate


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    for name in ("cluster", "data", "models", "pipeline", "tasks"):
        shutil.copytree(
            ROOT / name, tmp_path / "source" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def install(requirement):
    """A new environment that borrows this one's libraries, but not its editable riskalloc."""
    venv.create("env")
    python = Path("env/bin/python").absolute()
    site = Path(
        call(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    )
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    call(
        python,
        "-m",
        "pip",
        "install",
        "-I",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        requirement,
    )
    where = call(python, "-c", "import riskalloc.pipeline as p; print(p.__file__)")
    assert Path(where.strip()).is_relative_to(site)
    return python.with_name("riskalloc")


@pytest.mark.slow
def test_a_wheel_runs_the_main_job(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", source)
    command = install(next(Path("dist").glob("*.whl")))
    shutil.rmtree(source)
    marked = {path.parent.name for path in Path("env").glob("lib/*/*/riskalloc/*/py.typed")}
    assert marked == {"cluster", "data", "models", "pipeline", "tasks"}
    prices, assets = REAL_DATA / "sp500_2016_2021.csv.gz", 504
    if not prices.exists():
        prices, assets = Path("prices.csv.gz"), 500
        synthetic_prices(500, 1250).to_csv(prices)
    arguments = ["--measure", "var", "--level", "0.999", "--refits", "0"]
    arguments += ["--out", "run.zarr", "--json"]
    result = json.loads(call(command, "allocate", prices, *arguments))["allocations"]["var999"]
    assert len(result["assets"]) == assets
    assert result["method"] == "line"
    assert sum(result["contribution"]) == pytest.approx(result["total"])
    assert 0 < result["total_se"] < 0.005 * result["total"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_local_git_url_installs(source):
    author = {
        f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
    }
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        call("git", *arguments, cwd=source, env=os.environ | author)
    assert "allocate" in call(install(f"git+{source.as_uri()}"), "--help")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_oldest_libraries_run_the_main_job(source):
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["cluster"], *extras["s3"]]
    venv.create("env", with_pip=True)
    python = Path("env/bin/python").absolute()
    call(python, "-m", "pip", "install", source, *(x.replace(">=", "==") for x in wanted))
    synthetic_prices(30, 600).to_csv("prices.csv")
    command, where = python.with_name("riskalloc"), ["--out", "run.zarr", "--export", "run.xlsx"]
    printed = call(command, "allocate", "prices.csv", *where, "--cluster", "local", "--json")
    found, own = json.loads(printed)["allocations"]["es975"], allocate("prices.csv", refits=20)
    assert abs(found["total"] - own.total) < 4 * math.hypot(found["total_se"], own.total_se)
    for words in (["verify"], ["show"], ["report"], ["whatif"]):
        call(command, *words, "run.zarr")
    call(command, "run", ROOT / "examples/koike_hofert/m1.toml")
    opening = "from riskalloc.data.files.bucket_store import bucket_store as s; s('s3://risk/a')"
    call(python, "-c", opening)  # which checks its options, and sends no request
