"""The packages depend on one another only as designed, and all of them get installed."""

import ast
import re
import sys
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from support import ROOT

MAY_IMPORT = {
    "models": set(),
    "tasks": {"models"},
    "data": {"models"},
    "cluster": set(),
    "pipeline": {"models", "tasks", "data", "cluster"},
}
SOURCES = [path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py")]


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


def modules_imported(path):
    """The project's own, wherever in the file, each as the parts of its path."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = (
                *package[: len(package) + 1 - node.level],
                *filter(None, (node.module or "").split(".")),
            )
            for alias in node.names:
                inner = ROOT.joinpath(*home, alias.name)
                if inner.with_suffix(".py").exists() or (inner / "__init__.py").exists():
                    yield (*home, alias.name)
                else:
                    yield (*home, "__init__") if ROOT.joinpath(*home).is_dir() else home


def test_imports_flow_one_way_within_every_folder():
    """Among a folder's own files and subfolders, none imports one that leads back to it."""
    graph = defaultdict(set)
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts
        for other in modules_imported(path):
            depth = 1 + next(k for k, part in enumerate(own) if part != other[k])
            graph["/".join(own[:depth])].add("/".join(other[:depth]))
    assert "pipeline/engine" in graph["pipeline/workflows"]
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


def test_nothing_tests_the_type_of_a_copula_or_its_sampler():
    tests = re.compile(r"(isinstance|issubclass)\(.*(\wCopula|Archimedean|Independence|Sampler)\b")
    assert not [path for path in SOURCES if tests.search(path.read_text(encoding="utf-8"))]


def test_the_dependencies_are_just_what_the_source_imports():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"]}
    used = set().union(*(imports(package)[1] for package in MAY_IMPORT))
    assert used - sys.stdlib_module_names == needed | {"dask_jobqueue", "obstore"}  # the extras
