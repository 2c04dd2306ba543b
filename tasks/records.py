"""Frozen dataclasses of arrays, which flatten to the named fields that an archive stores.

Each array is declared once, with its dimensions. A record may hold other records, whose fields are
stored beside its own. A field that is left at its default is not stored. So an archive that was
written before a field existed can still be read, if that field has a default.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, ClassVar, NamedTuple, Self, Union, dataclass_transform, get_args, get_origin

import numpy as np

from ..models.arrays import Floats

Arrays = dict[str, Floats]  # by stored name

#: The default of an array that only some questions have, and that is then never read.
ABSENT: Floats = np.zeros(0)


def stored(*dimensions: str, name: str = "", default: Any = dataclasses.MISSING) -> Any:
    """Declare a field's dimensions, and its stored name if that is not the attribute's."""
    metadata = {"dimensions": dimensions, "name": name, "default": default}
    if default is ABSENT:  # dataclasses refuse an array as a plain default
        return dataclasses.field(default_factory=lambda: ABSENT, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


class _Field(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    default: Any
    scalar: type | None  # float, int, bool or an IntEnum: it is stored as one float
    parts: "tuple[type[Record], ...]"  # the records that it may be, if it is no array or scalar

    @staticmethod
    def of(field: dataclasses.Field[Any]) -> "_Field":
        union = get_origin(field.type) in (Union, UnionType)
        kinds = get_args(field.type) if union else (field.type,)
        classes = [kind for kind in kinds if isinstance(kind, type) and kind is not NoneType]
        return _Field(
            field.metadata.get("name") or field.name,
            field.metadata.get("dimensions", ()),
            field.metadata.get("default", field.default),
            next((kind for kind in classes if issubclass(kind, int | float)), None),
            tuple(kind for kind in classes if issubclass(kind, Record)),
        )

    def read(self, arrays: Mapping[str, Floats]) -> Any:
        if self.parts:
            return read_first(self.parts, arrays) or self.default
        if self.name not in arrays:
            return self.default
        return self.scalar(arrays[self.name].item()) if self.scalar else arrays[self.name]


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(stored,))
class Record:
    """Every subclass is a frozen dataclass of arrays, scalars and records, built by keyword."""

    _fields: ClassVar[dict[str, _Field]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        made: Any = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        cls._fields = {field.name: _Field.of(field) for field in dataclasses.fields(made)}
        for attribute, field in cls._fields.items():
            if field.default is ABSENT:
                setattr(cls, attribute, ABSENT)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        """Rebuild the record from stored arrays, which may include those of other records."""
        if (record := read_first([cls], arrays)) is None:
            raise KeyError(f"no {cls.__name__} is among the arrays {sorted(arrays)}")
        return record

    def to_arrays(self) -> Arrays:
        """The record's fields, and those of its parts, by stored name."""
        return {
            field.name: np.array(float(value)) if field.scalar else value
            for field, value in self._leaves()
        }

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """The declared dimensions of each array in `to_arrays`."""
        return {field.name: field.dimensions for field, _ in self._leaves()}

    def replace(self, **changes: Any) -> Self:
        """A copy with those fields changed, at a tenth of the cost of `dataclasses.replace`."""
        for key in changes:
            if key not in self._fields:
                raise TypeError(f"{type(self).__name__} has no field {key!r}")
        return self._holding(vars(self) | changes)

    @classmethod
    def _holding(cls, values: dict[str, Any]) -> Self:
        """A record of just these attributes. Any other is the class's default."""
        record = object.__new__(cls)
        object.__setattr__(record, "__dict__", values)
        return record

    def _leaves(self) -> Iterator[tuple[_Field, Any]]:
        for attribute, field in self._fields.items():
            value = getattr(self, attribute)
            if isinstance(value, Record):
                yield from value._leaves()
            elif value is not field.default:
                yield field, value


def read_first(kinds: Sequence[type[Record]], arrays: Mapping[str, Floats]) -> Any:
    """The first of these kinds of record whose required fields are all stored, or None."""
    for kind in kinds:
        values = {attribute: field.read(arrays) for attribute, field in kind._fields.items()}
        if all(value is not dataclasses.MISSING for value in values.values()):
            return kind(**values)
    return None


class Summable(Record):
    """A record of arrays that add. A first axis, before the declared ones, is the replicates'."""

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        """Apply the function to each array that is not absent."""
        return self._holding({key: function(x) for key, x in vars(self).items() if x.size})

    @classmethod
    def join(cls, parts: Sequence[Self], function: Callable[[list[Floats]], Floats]) -> Self:
        """Make each array from the list of its namesakes in the parts."""
        keys = [key for key, values in vars(parts[0]).items() if values.size]
        return cls._holding({key: function([getattr(x, key) for x in parts]) for key in keys})

    def zeros(self, replicates: int, lengths: Mapping[str, int]) -> Self:
        """Zeros by replicate for each array that is not absent, given the dimensions' lengths."""
        shapes = {
            key: [replicates, *map(lengths.__getitem__, self._fields[key].dimensions)]
            for key, values in vars(self).items()
            if values is not ABSENT
        }
        return self._holding({key: np.zeros(shape) for key, shape in shapes.items()})

    def add(self, other: Self) -> None:
        """Add the other's arrays in place."""
        for key, values in vars(other).items():
            if values.size:
                getattr(self, key)[...] += values

    def replicate(self, number: int) -> Self:
        """A view of one replicate's sums, through which they can be added to."""
        return self.map(lambda values: values[number, ...])

    def total(self) -> Self:
        """The sums over all replicates."""
        return self.map(lambda values: values.sum(axis=0))

    def leave_one_out(self, total: Self) -> Self:
        """For each replicate, the sums of all the others, given their `total`."""
        return self._holding(
            {key: getattr(total, key) - x for key, x in vars(self).items() if x.size}
        )
