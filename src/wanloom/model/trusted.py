"""Records made from fields that are known to be valid. A large plan has half a million, and validation takes long."""

import sys
from typing import Any, Generic, TypeVar

from wanloom.model.record import Record

R = TypeVar("R", bound=Record)


class Trusted(Generic[R]):
    """A maker of one kind of record, which takes the values of all its fields, in order, as they are."""

    def __init__(self, kind: type[R]) -> None:
        self._kind = kind
        self._fields = [sys.intern(name) for name in kind.model_fields]
        self._fields_set = set(self._fields)  # No record changes its own, as they are frozen.
        self._new = object.__new__
        self._set = object.__setattr__

    def of(self, values: list[Any]) -> R:
        record = self._new(self._kind)
        # Set one by one, the fields take no dict, and so a quarter of the memory.
        for index, name in enumerate(self._fields):
            self._set(record, name, values[index])
        self._set(record, "__pydantic_fields_set__", self._fields_set)
        self._set(record, "__pydantic_extra__", None)
        self._set(record, "__pydantic_private__", None)
        return record
