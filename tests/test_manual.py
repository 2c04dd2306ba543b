"""The commands, jobs and Python in the README and the manual run, and their links are whole."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from support import ROOT, riskalloc

from riskalloc.cluster.spec import read_spec
from riskalloc.pipeline import run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODEL = {
    "copula": {"family": "independence"},
    "margins": {name: {"family": "normal"} for name in "ABC"},
}


def blocks(page):
    return re.findall(
        r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


def follow(language, text):
    if language == "python":
        exec(text, {})
    elif language == "sh":
        for command, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
            assert command == "riskalloc"
            riskalloc(*arguments)
    else:
        Path("job.toml").write_text(text)


@pytest.mark.slow
def test_every_snippet_runs():
    """The tutorial comes first, as it makes the files. Parts of jobs get a model or a question."""
    shutil.copytree(ROOT / "examples", "examples")
    for page in dict.fromkeys([ROOT / "docs/tutorial.md", *PAGES]):
        for language, text in blocks(page):
            follow(language, text)
            job = tomllib.loads(text) if language == "toml" else {}
            if "kind" in job:
                read_spec("job.toml")
            elif job:
                job = (
                    ({} if "data" in job else {"model": MODEL})
                    | {"allocate": {"es": {"measure": "es", "level": 0.9}}}
                    | job
                )
                assert run(job).allocations, page
    assert Path("book.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]
