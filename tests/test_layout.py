"""The packages depend on one another only as designed, and all of them get installed."""

import ast
import importlib
import tomllib

import pytest
from support import ROOT

MAY_IMPORT = {
    "models": set(),
    "tasks": {"models"},
    "data": {"models"},
    "cluster": set(),
    "pipeline": {"models", "tasks", "data", "cluster"},
}


def imports(package):
    """The sibling packages, and the outside libraries, that a package imports."""
    siblings, libraries = set(), set()
    for path in (ROOT / package).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                libraries |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
                (siblings if node.level else libraries).add(node.module.split(".")[0])
    return siblings, libraries


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_only_what_they_may(package):
    siblings, libraries = imports(package)
    assert siblings == MAY_IMPORT[package]
    assert "riskalloc" not in libraries


def test_tasks_know_nothing_of_dask_or_files():
    assert not imports("tasks")[1] & {"dask", "distributed", "zarr", "xarray", "pathlib", "os"}


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py")}
    assert set(listed) == {".".join(("riskalloc", *f.relative_to(ROOT).parts)) for f in folders}


@pytest.mark.parametrize("package", ["models", "data", "cluster", "pipeline"])
def test_public_names_are_documented(package):
    module = importlib.import_module(f"riskalloc.{package}")
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert f"`{name}" in manual
