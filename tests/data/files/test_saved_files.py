"""The files in tests/inputs, each against a clean file of the same book."""

import contextlib
import subprocess
from unittest.mock import Mock

import pytest
from inputs import check
from support import ROOT, riskalloc

CASES = sorted(path.parent for path in (ROOT / "tests/inputs").glob("*/case.json"))


@pytest.mark.slow
@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_a_file_is_read_rightly_or_refused_with_its_cause(folder, monkeypatch):
    def in_this_process(words, cwd, **_):
        with contextlib.chdir(cwd):
            return riskalloc(*words[1:], status=None)

    monkeypatch.setattr(check, "subprocess", Mock(wraps=subprocess, run=in_this_process))
    assert check.fault("riskalloc", folder) is None
