"""The files in tests/inputs, each against a clean file of the same book."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.slow
def test_every_file_is_read_rightly_or_refused_with_its_cause():
    command = Path(sys.executable).with_name("riskalloc")
    check = [sys.executable, ROOT / "tests/inputs/check.py", "--command", command]
    assert subprocess.run(check, capture_output=True, text=True).stdout == "42 of 42 right\n"
