"""The rules of [fit], whose keys depend on what the data holds."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, TypeAdapter, field_validator, model_validator

from ...models.errors import InputError, suggestion
from ...tasks.fit import loss_copulas, loss_families, loss_margins
from .declarations import HistoryFitKeys, LossFitKeys

_STATIC_KEYS = {"volatility", "copula_likelihood"}  # which the dynamic model gives no choice of
_IMPLIED = {"volatility": "garch", "factors": None, "model": "static"}  # if an archive is silent


class HistoryFit(HistoryFitKeys):
    """How prices or returns become a model. A key that only the static model has selects it."""

    def identity(self) -> dict[str, Any]:
        """The settings that an archive must share. The data's digest covers `as_of`."""
        implied = {key for key, value in _IMPLIED.items() if getattr(self, key) == value}
        return self.model_dump(exclude={"as_of", "parameters", *implied})

    @staticmethod
    def of_identity(identity: Mapping[str, Any]) -> "HistoryFit":
        """The settings that an archive's fit was made with."""
        return HistoryFit.model_construct(**{**_IMPLIED, **identity})

    @model_validator(mode="after")
    def _resolve_model(self) -> Self:
        given = self.model_fields_set
        if "model" not in given and (given & _STATIC_KEYS or self.copula == "independence"):
            vars(self)["model"] = "static"
        if self.model == "static":
            if self.copula == "skew_t" and self.parameters is None:
                raise InputError("copula 'skew_t' needs model = 'dynamic'.")
            return self
        for key, value in (
            ("copula", "independence"),
            ("volatility", "garch"),
            ("copula_likelihood", "full"),
        ):
            if key in given and getattr(self, key) == value:
                raise InputError(f"{key} {value!r} is for model 'static'. Remove one of the two.")
        vars(self)["volatility"] = "gjr"
        if "copula" not in given:
            vars(self)["copula"] = "skew_t"
        return self


def _families(names: list[str], known: Sequence[str], automatic: Sequence[str]) -> list[str]:
    """The families that the names stand for, with "auto" spelt out."""
    families = []
    for name in names or [""]:
        if name == "t" and "t" not in known:
            name = "student_t"
        if name not in (*known, "auto"):
            raise InputError(f"unknown family {name!r}. {suggestion(name, [*known, 'auto'])}")
        families += automatic if name == "auto" else [name]
    return list(dict.fromkeys(families))


def _margin_families(names: list[str]) -> list[str]:
    return _families(names, loss_families.FAMILIES, loss_margins.AUTOMATIC)


_BY_ASSET = TypeAdapter(dict[str, Annotated[list[str], AfterValidator(_margin_families)]])


class LossFit(LossFitKeys, validate_default=True):
    """How losses become a model. Where several families are named, AIC chooses."""

    def identity(self) -> dict[str, Any]:
        """The settings that an archive must share. `tail` counts only if set, as in old ones."""
        return self.model_dump(exclude=set() if self.tail else {"tail"})

    def candidates(self) -> list[tuple[str, bool]]:
        """Each copula to fit, and whether as a survival copula. A lone family is taken as named."""
        tries_both = self.survival is None and len(self.copula) > 1
        sides = [False, True] if tries_both else [bool(self.survival)]
        return [
            (family, side)
            for family in self.copula
            for side in (sides if family in loss_copulas.ASYMMETRIC else [False])
        ]

    @field_validator("margin")
    @classmethod
    def _resolve_margin(cls, names: list[str]) -> list[str]:
        return _margin_families(names)

    @field_validator("margins")
    @classmethod
    def _resolve_margins(cls, by_asset: dict[str, list[str]]) -> dict[str, list[str]]:
        return _BY_ASSET.validate_python(by_asset)  # whose errors name the asset

    @field_validator("copula")
    @classmethod
    def _resolve_copula(cls, names: list[str]) -> list[str]:
        return _families(names, loss_copulas.FAMILIES, loss_copulas.AUTOMATIC)

    @model_validator(mode="after")
    def _check_groups_are_nested(self) -> Self:
        if bool(self.groups) != ("nested_clayton" in self.copula):
            raise InputError(
                "copula 'nested_clayton' and 'groups', a list of lists of assets, go together."
            )
        return self
