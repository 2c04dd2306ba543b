"""Match a holding's name to an asset, where the two are spelt differently beyond doubt."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

from ...models.errors import InputError, asset_suggestion
from ..files.cells import narrow

_SHARE_CLASS = re.compile(r"^([a-z0-9]+)[ ./_-]+([a-z])$")
_BLOOMBERG = re.compile(
    r"( (us|un|uw|uq))?( (equity|index|govt|corp|comdty|curncy|mtge|muni|pfd|m-mkt))?$"
)
_SEPARATORS = "_- ."


class AssetNames:
    """The assets under each of their spellings. A spelling counts only if one asset has it."""

    def __init__(self, assets: Sequence[str]) -> None:
        self._exact = dict.fromkeys(assets)
        self._spellings: list[tuple[Callable[[str], str], dict[str, str | None]]] = []
        cores = _without_common_ends(assets)
        for key, names in (
            (_in_lower_case, assets),
            (_with_usual_marks, assets),
            (_with_usual_marks, cores),
        ):
            found: dict[str, str | None] = {}
            for asset, name in zip(assets, names, strict=True):
                found[key(name)] = None if key(name) in found else asset
            self._spellings.append((key, found))

    def match(self, name: str) -> str | None:
        """The asset that the name means, or None."""
        if name in self._exact:
            return name
        return next(
            (found[key(name)] for key, found in self._spellings if key(name) in found), None
        )

    def find(self, name: str, fault: str) -> str:
        """The asset that the name means. If there is none, the error starts with `fault`."""
        if (asset := self.match(name)) is None:
            raise InputError(f"{fault}. {asset_suggestion(name, self._exact)}")
        return asset


def _in_lower_case(name: str) -> str:
    return " ".join(narrow(name).casefold().split())


def _with_usual_marks(name: str) -> str:
    """BRK/B, BRK-B and BRK/B US Equity are BRK.B. A bare ticker is taken to be American."""
    return _SHARE_CLASS.sub(r"\1.\2", _BLOOMBERG.sub("", _in_lower_case(name)).rstrip("*"))


def _without_common_ends(assets: Sequence[str]) -> list[str]:
    """Files' names often share words, as in AAPL_data. An exchange's suffix is not such a word."""
    if len(assets) < 2:
        return list(assets)
    start = _common_start(assets)
    end = _common_start([asset[::-1] for asset in assets])[::-1]
    front = max(start.rfind(mark) for mark in _SEPARATORS) + 1
    back = re.search(r"[_ -].*|\.(us|[a-z]{4,}).*", end, re.IGNORECASE)
    return [asset[front : len(asset) - (len(back[0]) if back else 0)] for asset in assets]


def _common_start(names: Sequence[str]) -> str:
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in alike)
