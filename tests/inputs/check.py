#!/usr/bin/env python3
"""Run riskalloc on files as people save them, and list those that it gets wrong."""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ERRORS = 4  # combined standard errors
SLACK = 0.005  # of the clean total, unless the case gives its own
SECONDS = 600


@dataclass(frozen=True)
class Run:
    """The messages have no file names in them, so that a name cannot pass for a cause."""

    status: int
    stderr: str
    warnings: tuple[str, ...] = ()
    result: dict | None = None


def run(command, folder, arguments):
    """Run in a copy of the case, under a name that says nothing about it."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch, "case"))
        shutil.copy(folder.parent / "prices.csv", scratch)
        files = {path.name for path in copy.rglob("*") if path.is_file() and path.suffix}
        files |= {word for word in arguments if (copy / word).exists()}
        try:
            done = subprocess.run(
                [command, *arguments, "--json"],
                cwd=copy,
                env={**os.environ, "COLUMNS": "10000", "NO_COLOR": "1"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=SECONDS,
            )
        except subprocess.TimeoutExpired:
            return Run(-1, f"no answer in {SECONDS} s")
    named = "|".join(map(re.escape, sorted(files, key=len, reverse=True)))

    def bare(text):
        return " ".join(
            re.sub(rf"(?<!\w)({named})(?!\w)", "FILE", text.replace(scratch, "")).split()
        )

    if done.returncode:
        return Run(done.returncode, bare(done.stderr))
    try:
        output = json.loads(done.stdout)
        (result,) = output["allocations"].values()
    except (KeyError, TypeError, ValueError):
        return Run(-1, "the output is not the JSON of one allocation")
    warnings = [*output.get("warnings", ()), *result.get("warnings", ()), *done.stderr.splitlines()]
    return Run(0, bare(done.stderr), tuple(bare(str(text)) for text in warnings), result)


def close(one, other, slack):
    """Whether two pairs of a value and its standard error agree."""
    return abs(one[0] - other[0]) <= ERRORS * math.hypot(one[1], other[1]) + slack


def parts(table, key="assets"):
    """Each label, with its contribution and standard error."""
    errors = table.get("se") or [0] * len(table[key])
    return [
        (n, (c, e or 0)) for n, c, e in zip(table[key], table["contribution"], errors, strict=True)
    ]


def summed(rows, assets):
    """The rows summed by the asset that each label mentions, as in "AAA (Macro)"."""
    sums = {}
    for label, (value, error) in rows:
        found = (a for a in assets if re.search(rf"(?<!\w){re.escape(a)}(?!\w)", label, re.I))
        name = max(found, key=len, default=label)
        before = sums.get(name, (0, 0))
        sums[name] = before[0] + value, before[1] + error
    return list(sums.items())


def alike(rows, wanted, slack):
    """Compared in order of size. A riskless row may be listed or left out."""
    size = max(len(rows), len(wanted))
    both = [sorted([p for _, p in side] + [(0, 0)] * (size - len(side))) for side in (rows, wanted)]
    return all(close(one, other, slack) for one, other in zip(*both, strict=False))


def difference(saved, clean, case):
    """How the two results differ, or None."""
    total = clean["total"]
    slack = case.get("slack", SLACK) * abs(total)
    totals = [(result["total"], result.get("total_se") or 0) for result in (saved, clean)]
    if saved["total"] is None or not close(*totals, slack):
        return f"total {saved['total'] or math.nan:.6g} against {total:.6g}"
    rows, wanted = parts(saved), parts(clean)
    if not any(alike(side, wanted, slack) for side in (rows, summed(rows, clean["assets"]))):
        return f"the contributions differ, with total {saved['total']:.6g} against {total:.6g}"
    for column, members in case.get("groups", {}).items():
        table = (saved.get("groups") or {}).get(column)
        found = dict(parts(table, "labels")) if table else {}
        for label, shares in members.items():
            own = [(shares[a] * c, abs(shares[a]) * e) for a, (c, e) in wanted if a in shares]
            if label not in found or not close(
                found[label], [*map(sum, zip(*own, strict=True))], slack
            ):
                return f"the contribution of the {column} {label!r} is wrong or missing"
    return None


def fault(command, folder):
    """Why the case is wrong, or None if it is right."""
    case = json.loads((folder / "case.json").read_text(encoding="utf-8"))
    accept, names = case["accept"], re.compile(case["names"] or "(?!)", re.I | re.S)
    saved = run(command, folder, case["saved"])
    if saved.status == 2 and "refusal" in accept:
        return None if names.search(saved.stderr) else f"refused, unclearly: {saved.stderr:.300}"
    if saved.status:
        what = "refused" if saved.status == 2 else f"exit status {saved.status}"
        return f"{what}: {saved.stderr if saved.status == 2 else saved.stderr[-300:]:.300}"
    clean = run(command, folder, case["clean"]) if case["clean"] else Run(0, "")
    if clean.status:
        return f"the clean run failed: {clean.stderr:.300}"
    own = [text for text in saved.warnings if text not in clean.warnings]
    if "warning" in accept and any(map(names.search, own)):
        return None
    differs = clean.result and difference(saved.result, clean.result, case)
    if "same" in accept and not differs:
        return None
    wanted = " or ".join(kind for kind in accept if kind != "same")
    return "; ".join(filter(None, (differs, wanted and f"no {wanted} names the cause")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--command", default="riskalloc", metavar="PATH_TO_RISKALLOC")
    parser.add_argument("--cases", default=Path(__file__).parent, type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help="the default is every case")
    options = parser.parse_args()
    command = shutil.which(options.command)
    if command is None:
        parser.error(f"there is no command {options.command!r}")
    command, cases = os.path.abspath(command), options.cases.resolve()
    known = sorted(path.parent.name for path in cases.glob("*/case.json"))
    names = [Path(name).name for name in options.names] or known
    if not names or set(names) - set(known):
        parser.error(f"{cases} has no case {' '.join(sorted(set(names) - set(known)))}")
    right = 0
    with ThreadPoolExecutor(2) as pool:
        for name, why in zip(
            names, pool.map(lambda name: fault(command, cases / name), names), strict=True
        ):
            right += why is None
            if why is not None:
                print(f"{name}: {why}", flush=True)
    print(f"{right} of {len(names)} right")
    return right != len(names)


if __name__ == "__main__":
    sys.exit(main())
