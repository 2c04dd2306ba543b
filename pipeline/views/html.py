"""Sections as one HTML page, which loads nothing and runs only its own script."""

import base64
import hashlib
import io
import math
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ..results.plots import readable_numbers
from ..text import printable
from .briefing import Briefing
from .sections import Chart, Section, Table

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "riskalloc",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
    "text.usetex": False,
    "legend.frameon": False,
}


def page_html(name: str, shown: str, briefing: Briefing, sections: Sequence[Section]) -> str:
    """The briefing as the first screen, and then the sections that have titles."""
    script = _resource("report.js")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda text: printable(text) if type(text) is str else text,
    )
    environment.filters |= {"image": _image, "cells": _cells}
    return environment.from_string(_resource("report.html")).render(
        name=name,
        shown=shown,
        briefing=briefing,
        warnings=briefing.warnings,
        sections=[section for section in sections if section.title],
        style=_resource("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _cells(table: Table) -> list[tuple[tuple[str, str | None], ...]]:
    """The headings and then the rows. Each cell is its text and, if it is a number, its value."""
    columns: list[list[tuple[str, str | None]]] = [
        [(text, None) for text in (table.heading, *table.labels)]
    ]
    for column in table.columns:
        values: Any = table.frame[column.fields[0]]
        numeric, texts = values.dtype.kind in "fiu", [column.heading, *column.texts(table.frame)]
        keys = [_sort_key(x) if numeric else None for x in (math.nan, *values.tolist())]
        columns.append(list(zip(texts, keys, strict=True)))
    return list(zip(*columns, strict=True))


def _sort_key(value: float) -> str:
    return "" if math.isnan(value) else repr(value)


def _image(chart: Chart) -> str:
    """Draw a chart, and return the address of an SVG image that lies within the page."""
    image, unstamped = io.BytesIO(), dict.fromkeys(("Date", "Creator", "Type", "Format"))
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the font
        figure = Figure((11 if chart.wide else chart.width, chart.height), layout="constrained")
        chart.draw(figure.subplots(1, chart.panels))
        for axes in figure.axes:
            readable_numbers(axes)
        figure.savefig(image, format="svg", metadata=unstamped)
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def _resource(name: str) -> str:
    return resources.files(__name__.rpartition(".")[0]).joinpath(name).read_text(encoding="utf-8")
