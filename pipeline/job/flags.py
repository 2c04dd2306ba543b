"""How a key is spelt on the command line. Only the standard library is imported, for `--help`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

#: The headings of `--help`, in their order.
HEADINGS = (
    BOOK := "The book",
    QUESTION := "The question",
    SHORTFALL := "Shortfall risk",
    MODEL := "The model",
    ACCURACY := "Accuracy",
    DATA := "Reading the data",
    HOLDINGS := "Reading the holdings",
    WHERE := "Where it runs",
    OUTPUT := "Output",
)


@dataclass(frozen=True)
class Flag:
    """Marks a key that the command takes too. The flag's type and help come from the key."""

    heading: str
    spelling: str = ""  # by default, the key's name with hyphens
    parse: Callable[[Any], Any] | None = None  # from what was typed to the key's value
    repeated: bool = False
    choices: str = ""  # for help and the Tab key, where the key's type does not list them
    metavar: str | None = None


def parse_names(texts: Sequence[str]) -> list[str]:
    """Names from a repeated flag, or separated by commas."""
    return [name.strip() for text in texts for name in text.split(",")]


def parse_levels(texts: Sequence[str]) -> list[float]:
    """Levels from a repeated flag, or separated by commas."""
    try:
        return [float(level) for level in parse_names(texts)]
    except ValueError:
        given = " ".join(texts)
        raise ValueError(f"a level must be a number such as 0.99, not {given!r}.") from None


def parse_pairs(texts: Sequence[str]) -> dict[str, str]:
    """A table from texts of the form NAME=VALUE."""
    pairs = (text.rpartition("=") for text in texts)
    return {name.strip(): value.strip() for name, _, value in pairs}


def parse_currencies(texts: Sequence[str]) -> dict[str, str]:
    """Each asset's currency. A code with no asset stands for one, so that an error can name it."""
    return {asset or code: code for asset, code in parse_pairs(parse_names(texts)).items()}


def parse_file_or_names(text: str) -> str | list[str]:
    """Names separated by commas, unless a file has that very name."""
    return parse_names([text]) if "," in text and not Path(text).exists() else text
