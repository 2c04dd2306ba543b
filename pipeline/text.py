"""Names and numbers as plain text."""

import math
import sys
from collections.abc import Iterable


def printable(text: str) -> str:
    """The text with control characters, which could drive the terminal, spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def tell(prefix: str, messages: Iterable[str]) -> None:
    """Print each message as one line of stderr."""
    for message in messages:
        print(f"{prefix}: {printable(message)}", file=sys.stderr)


def with_error(value: float, error: float | None) -> str:
    """A value and any standard error, such as "1.234 ± 0.012"."""
    error = None if error is None or math.isnan(error) else error
    decimals = decimals_for(value, error)
    return figure(value, decimals) + ("" if error is None else f" ± {figure(error, decimals)}")


def rounded(value: float, error: float, sign: str = "") -> str:
    """A value to the second digit of its error, which may lie left of the point."""
    if not (math.isfinite(value) and error > 1e-9 * abs(value)):
        return plain(value) + (sign if math.isfinite(value) else "")
    decimals = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}{sign}"


def plain(value: float) -> str:
    """A value to four digits, or to the unit if it has more."""
    return figure(value, decimals_for(value, None))


def with_estimation_error(value: float, error: float) -> str:
    """A value and its error, both to the error's second digit, such as "1,235,000 ± 46,000"."""
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def span(low: float, high: float, error: float, sign: str = "") -> str:
    """An interval, to the second digit of the error, such as "1.15 to 1.32"."""
    return f"{rounded(low, error, sign)} to {rounded(high, error, sign)}"


def decimals_for(size: float, error: float | None) -> int:
    """Enough decimals for two digits of the error, or else for four of the size."""
    if error is not None and error > 0:
        return max(1 - math.floor(math.log10(max(error, 1e-6 * abs(size)))), 0)
    return max(3 - math.floor(math.log10(abs(size))), 0) if size and math.isfinite(size) else 0


def figure(value: float, decimals: int) -> str:
    """A number with separators, which never rounds to zero."""
    if math.isnan(value):
        return "-"
    if value and not round(value, decimals):
        return f"{value:.1e}"  # an error that rounds to zero would pass for exactness
    return f"{value:,.{decimals}f}"
