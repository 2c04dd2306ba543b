"""The keys of [fit], which depend on what the data holds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...models.errors import InputError, suggestion
from ...tasks.fit import loss_copulas, loss_families, loss_margins
from .tables import Day, Names, Number, Table, Whole

Likelihood = Literal["pairwise", "full"]
Innovations = Annotated[
    Literal["skew_t", "student_t", "normal"],
    BeforeValidator(lambda name: "student_t" if name == "t" else name),
]

_STATIC_KEYS = {"volatility", "copula_likelihood"}  # which the dynamic model gives no choice of
_IMPLIED = {"volatility": "garch", "factors": None, "model": "static"}  # if an archive is silent


class HistoryFit(Table):
    """How prices or returns become a model. A key that only the static model has selects it."""

    margin: Innovations = "skew_t"
    copula: Literal["t", "gaussian", "independence", "skew_t"] = "t"
    copula_likelihood: Likelihood = "pairwise"
    returns: Literal["simple", "log"] = "simple"
    window: Annotated[Whole, Field(ge=5)] | None = None
    min_history: Annotated[Whole, Field(ge=30)] = 200
    volatility: Literal["garch", "gjr"] = "garch"
    factors: Annotated[Whole, Field(ge=1)] | None = None
    as_of: Day | None = None
    parameters: Any = None  # an archive, whose fit is updated and not made again
    model: Literal["static", "dynamic"] = "dynamic"

    def identity(self) -> dict[str, Any]:
        """What an archive must share. The data's digest covers `as_of`."""
        implied = {key for key, value in _IMPLIED.items() if getattr(self, key) == value}
        return self.model_dump(exclude={"as_of", "parameters", *implied})

    @staticmethod
    def of_identity(identity: Mapping[str, Any]) -> "HistoryFit":
        """The settings that an archive's fit was made with."""
        return HistoryFit.model_construct(**{**_IMPLIED, **identity})

    @model_validator(mode="after")
    def _suits_the_model(self) -> Self:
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
        vars(self).update(
            {"volatility": "gjr"} | ({} if "copula" in given else {"copula": "skew_t"})
        )
        return self


def _among(known: Sequence[str], automatic: Sequence[str]) -> Callable[[list[str]], list[str]]:
    def candidates(names: list[str]) -> list[str]:
        names = ["student_t" if name == "t" and "t" not in known else name for name in names]
        for name in names or [""]:
            if name not in (*known, "auto"):
                raise InputError(f"unknown family {name!r}. {suggestion(name, [*known, 'auto'])}")
        return list(
            dict.fromkeys(x for name in names for x in (automatic if name == "auto" else [name]))
        )

    return candidates


Margins = Annotated[Names, AfterValidator(_among(loss_families.FAMILIES, loss_margins.AUTOMATIC))]
Copulas = Annotated[Names, AfterValidator(_among(loss_copulas.FAMILIES, loss_copulas.AUTOMATIC))]


class LossFit(Table):
    """How losses become a model. Where several families are named, AIC chooses."""

    margin: Margins = Field(default=list(loss_margins.AUTOMATIC))
    margins: dict[str, Margins] = Field(default_factory=dict)
    copula: Copulas = Field(default=list(loss_copulas.AUTOMATIC))
    survival: bool | None = None
    groups: list[list[str]] = Field(default_factory=list)
    copula_likelihood: Likelihood = "pairwise"
    tail: Annotated[Number, Field(gt=0, le=0.5)] | None = None  # of a spliced margin

    def identity(self) -> dict[str, Any]:
        """What an archive must share. `tail` counts only if it is set, so old archives match."""
        return self.model_dump(exclude=set() if self.tail else {"tail"})

    def candidates(self) -> list[tuple[str, bool]]:
        """Each copula to fit, and whether as a survival copula. A lone family is taken as named."""
        sides = [self.survival] if self.survival is not None else [False, True][: len(self.copula)]
        return [
            (family, side)
            for family in self.copula
            for side in (sides if family in loss_copulas.ASYMMETRIC else [False])
        ]

    @model_validator(mode="after")
    def _groups_are_nested(self) -> Self:
        if bool(self.groups) != ("nested_clayton" in self.copula):
            raise InputError(
                "copula 'nested_clayton' and 'groups', a list of lists of assets, go together."
            )
        return self
