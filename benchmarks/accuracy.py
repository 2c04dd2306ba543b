"""Every case with an exact answer, by the default method at the default tolerance."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from riskalloc.pipeline import run

from .harness import Panel

_PAPERS = {
    "koike-hofert": "Koike and Hofert",
    "koike-minami": "Koike and Minami",
    "koike-saporito": "Koike, Saporito and Targino",
    "targino": "Targino, Peters and Shevchenko",
    "armenti": "Armenti et al.",
}


def reference_cases(_: Panel) -> Iterator[str]:
    cases = json.loads((Path(__file__).parents[1] / "tests/reference/cases.json").read_text())
    yield (
        "\n| paper | cases | methods | median error | largest error | largest in se |\n"
        + "| --- " * 6
        + "|"
    )
    for prefix, paper in _PAPERS.items():
        errors, scores, methods = [], [], set()
        for case in (case for case in cases if case["id"].startswith(prefix)):
            whole = run(case["job"])["case"]
            found, truth = whole.sensitivity or whole, np.array(case["contribution"])
            misses = np.abs(found.contribution - truth)
            errors.append(np.linalg.norm(misses) / (np.linalg.norm(truth) or 1))
            scores.append(
                np.nanmax(np.maximum(misses - case["abs_error"], 0) / np.maximum(found.se, 1e-300))
            )
            methods.add(f"`{whole.method}`")
        figures = f"{np.median(errors):.2g} | {max(errors):.2g} | {max(scores):.1f}"
        yield f"| {paper} | {len(errors)} | {', '.join(sorted(methods))} | {figures} |"
