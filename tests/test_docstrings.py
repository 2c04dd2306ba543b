"""Every public function and class says what it takes, and has an example that runs."""

import dataclasses
import doctest
import importlib
import inspect
import re

import pytest

PUBLIC = {
    name: getattr(module, name)
    for package in ("models", "data", "cluster", "pipeline")
    for module in [importlib.import_module(f"riskalloc.{package}")]
    for name in module.__all__
}


def listed(thing, heading):
    section = inspect.getdoc(thing).partition(f"\n{heading}\n")[2].split("\n\n")[0]
    return {
        name for row in re.findall(r"^\w[\w, ]*", section, re.M) for name in re.findall(r"\w+", row)
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_the_parameters_or_attributes_are_all_described(name):
    thing = PUBLIC[name]
    if inspect.isfunction(thing) or (".models." in thing.__module__ and name != "InputError"):
        assert listed(thing, "Parameters") == set(inspect.signature(thing).parameters)
    else:
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
        own = [field.name for field in fields if not field.metadata.get("internal")]
        inherited = listed(PUBLIC["Result"], "Attributes") if name == "Books" else set()
        assert listed(thing, "Attributes") | inherited == {x for x in own if x[0] != "_"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name):
    """It may use its own name, and the functions of `riskalloc.pipeline` if it is in their file."""
    thing = PUBLIC[name]
    known = {k: x for k, x in PUBLIC.items() if x.__module__ == thing.__module__}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), known, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.DocTestRunner(optionflags=flags).run(example)
    assert tried
    assert not failed
