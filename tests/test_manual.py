"""The manual's commands, jobs and Python run, and print what it shows. Its links are whole.

A `text` block right after a `sh` or `python` one is its output, in which … stands for lines left
out. A block after "Save this as `NAME`" is that file. A figure in bold is from the page's output.
`python tests/test_manual.py PAGE…` brings the outputs' figures up to date, and fills empty ones.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest.mock import patch

import pytest
from support import ROOT, riskalloc

from riskalloc.cluster.spec import read_spec
from riskalloc.data import demo_portfolio
from riskalloc.models.copulas import COPULAS
from riskalloc.pipeline import run

pytestmark = pytest.mark.default_refits

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
BLOCK = re.compile(
    r"(?:Save this as `(?P<name>[^`]+)`[^`]*?)?^```(?P<language>\S+)[^\n]*\n(?P<text>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.M | re.S,
)
NUMBER = re.compile(r"(?<![\w.])-?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e-\d+)?")
MODEL = {
    "copula": {"family": "independence"},
    "margins": {name: {"family": "normal"} for name in "ABC"},
}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def outputs(page):
    """Follow the page in this folder. Yields each block that shows output, and what it printed."""
    shutil.copytree(ROOT / "examples", "examples")
    if page.parent.name != "tutorials":  # those make their own files
        prices, holdings = demo_portfolio(assets=12, days=400)
        prices.to_csv("prices.csv")
        holdings.to_csv("holdings.csv")
        holdings.iloc[2:].to_csv("new.csv")
    names = {"__name__": "__main__"}
    with patch.dict(COPULAS):
        for block in BLOCK.finditer(TEXTS[page]):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                follow(block["language"], block["text"], block["name"], names)
            if block["shown"] is not None:
                yield block, printed.getvalue().splitlines()


def follow(language, text, name, names):
    if name:
        Path(name).write_text(text, encoding="utf-8")
    elif language == "python":
        exec(text, names)
    elif language == "sh":
        lines = text.replace("make demo", "riskalloc demo").splitlines()
        for command, *arguments in (shlex.split(line, comments=True) for line in lines):
            assert command in ("riskalloc", "make")
            if command == "riskalloc":
                done = riskalloc(*arguments)
                print(done.stdout + done.stderr, end="")
    elif language == "toml" and "kind" in tomllib.loads(text):
        Path("cluster.toml").write_text(text)
        read_spec("cluster.toml")
    elif language == "toml":  # a part of a job gets a model or a question
        job = tomllib.loads(text)
        usual = {"allocate": {"es": {"measure": "es", "level": 0.9}}}
        assert run(({} if "data" in job else {"model": MODEL}) | usual | job).allocations


def words(line):
    return NUMBER.sub("#", line).split()


def matched(shown, printed):
    """For each line shown, the one printed with the same words, which is the next unless after …"""
    rest, skipping = iter(printed), False
    for line in shown.splitlines():
        if line == "…":
            yield line, line
        else:
            found = next((x for x in rest if not skipping or words(x) == words(line)), None)
            assert found is not None, f"{line!r} was not printed"
            assert words(found) == words(line)
            yield line, found
        skipping = line == "…"


def agree(shown, printed):
    """To 1%, or in the last digit shown: another processor rounds differently."""
    digits = shown.replace(",", "")
    places = len(digits.partition(".")[2]) or len(digits.rstrip("0") or "0") - len(digits)
    step = min(10.0**-places, abs(float(digits)) / 10)
    return float(printed.replace(",", "")) == pytest.approx(float(digits), 0.01, 1.01 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if re.search("^```(sh|python|toml)", TEXTS[x], re.M)], ids=name_of
)
def test_the_page_can_be_followed(page):
    for block, printed in outputs(page):
        assert block["shown"].strip()
        for line, found in matched(block["shown"], printed):
            assert all(map(agree, NUMBER.findall(line), NUMBER.findall(found))), (line, found)


def test_output_that_differs_is_noticed():
    assert agree("1,230,000", "1,240,000")
    assert not agree("1,230,000", "1,270,000")
    assert not agree("0.029", "0.032")
    assert not agree("1", "2")
    for shown in ("risk 1\nse 2\n", "…\nse 2\nrisk 1\n"):
        with pytest.raises(AssertionError):
            list(matched(shown, ["risk 1", "a warning", "se 2"]))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_figures_in_bold_are_in_the_output(page):
    shown = " ".join(block["shown"] or "" for block in BLOCK.finditer(TEXTS[page]))
    bold = re.findall(r"\*\*(.*?)\*\*", BLOCK.sub("", TEXTS[page]), re.S)
    quoted = NUMBER.findall(" ".join(bold))
    assert {x.lstrip("-") for x in quoted} <= {
        re.sub(r"^-|\.0$", "", x) for x in NUMBER.findall(shown)
    } | {x.lstrip("-") for x in NUMBER.findall(shown)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_paths_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", TEXTS[page]):
        target = (page.parent / name if name else page).resolve()
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[target], re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]
    folders = "benchmarks|cluster|data|examples|models|pipeline|tasks|tests"
    named = re.findall(rf"`((?:{folders})/[\w/.]*)`", TEXTS[page])
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_every_work_that_is_cited_is_in_the_bibliography():
    listed = re.findall(r"^- (.*) \((\d{4})\)", TEXTS[ROOT / "docs/bibliography.md"], re.M)
    text = " ".join(" ".join(TEXTS.values()).split())
    cited = re.findall(r"(\w[\w-]+)(?: et al\.)? (?:\((?=\d{4}[,)])|(?=\d{4}[;)]))(\d{4})", text)
    assert len(set(cited)) > 20
    missing = {(a, b) for a, b in cited if not any(a in x and b == y for x, y in listed)}
    assert not missing


def refresh(page):
    text = TEXTS[page]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(outputs(page))):
            lines = [found for _, found in matched(block["shown"], printed)] or printed
            start, end = block.span("shown")
            text = text[:start] + "".join(f"{line.rstrip()}\n" for line in lines) + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
