"""Sphinx's settings for `make docs`. The site needs no network, to build or to read."""

from importlib.metadata import version as version_of
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

project = html_title = "riskalloc"
version = release = version_of("riskalloc")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False

_PINNED = (Path(__file__).parents[1] / "tests/interface.txt").read_text().splitlines()
_PROMISED = {line.rpartition(".")[2] for line in _PINNED if " " not in line}


def _formula(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML by themselves, where the usual renderers load scripts from the web."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _without_constructor(app: Any, what: str, name: str, thing: Any, *_: Any) -> Any:
    """Results are returned, and never made by hand."""
    return ("", None) if what == "class" and ".results." in thing.__module__ else None


def _skip_unpinned(app: Any, what: str, name: str, *_: Any) -> bool | None:
    """The API page shows only the members that later releases keep."""
    return None if name in _PROMISED else True


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-signature", _without_constructor)
    app.connect("autodoc-skip-member", _skip_unpinned)
