"""Read and check the options that several methods have."""

from ...models.errors import InputError, suggestion
from ..question import Question


def whole_option(question: Question, key: str, least: int, most: int) -> int | None:
    """An option that is a whole number, if it is given."""
    value = question.options.get(key)
    if value is not None and (isinstance(value, bool) or value not in range(least, most + 1)):
        raise InputError(
            f"options.{key} must be a whole number from {least} to {most}, not {value!r}."
        )
    return None if value is None else int(value)


def named_option(question: Question, key: str, names: tuple[str, ...]) -> str:
    """An option that is one of `names`, of which the first is the default."""
    value = question.options.get(key, names[0])
    if value not in names:
        raise InputError(f"options.{key} cannot be {value!r}. {suggestion(str(value), names)}")
    return value


def collective_option(question: Question) -> bool:
    """Whether to add the moves of all latent coordinates at once."""
    wanted = question.options.get("collective", True)
    if not isinstance(wanted, bool):
        raise InputError("options.collective must be true or false.")
    return wanted
