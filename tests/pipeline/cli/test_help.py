import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from support import ROOT, riskalloc
from typer.testing import CliRunner

from riskalloc.models.measures.risk import MEASURES
from riskalloc.pipeline.cli.app import app
from riskalloc.tasks.methods import METHODS

COMMANDS = {
    name: listed.make_context(name, [], resilient_parsing=True).command
    for name, listed in typer.main.get_command(app).commands.items()
}


def completed(line):
    asked = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    environment = os.environ | asked | {"_RISKALLOC_COMPLETE": "complete_bash"}
    command = Path(sys.executable).with_name("riskalloc")
    return subprocess.check_output(command, env=environment, text=True).split()


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert riskalloc("--version").stdout == f"riskalloc {version}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_and_examples_that_parse(name):
    text, command = CliRunner().invoke(app, [name, "--help"]).output, COMMANDS[name]
    options, examples = text.split("Examples:\n")
    flags = {x.opts[0] for x in command.params if x.opts[0][0] == "-" and not x.hidden}
    assert flags <= set(re.findall(r"--[\w-]+", options))
    for example in examples.splitlines():
        program, own, *arguments = shlex.split(example)
        assert (program, own) == ("riskalloc", name)
        command.make_context(name, arguments)


def test_the_many_options_of_allocate_all_have_a_heading():
    text = CliRunner().invoke(app, ["allocate", "--help"]).output
    assert re.findall(r"--[\w-]+", text.split("\nOptions:\n")[1].split("\n\n")[0]) == ["--help"]
    assert "--refits" in text.split("\nAccuracy:\n")[1].split("\n\n")[0]


def test_a_shell_completes_commands_options_and_their_values():
    assert completed("riskalloc wh") == ["whatif"]
    assert completed("riskalloc run --exp") == ["--export"]
    assert set(completed("riskalloc allocate --measure ")) == set(MEASURES)
    assert completed("riskalloc allocate --sign ") == ["loss", "profit"]
    methods = {"auto", *(method.name for method in METHODS)}
    assert set(completed("riskalloc allocate --method ")) == methods
