"""The base class and field types of everything that is stored."""

import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from wanloom.errors import quote
from wanloom.model.quantities import MAX_BPS, parse_latency

MAX_NAME_LENGTH = 200


class Record(BaseModel):
    """An immutable value that refuses keys it doesn't know."""

    model_config = ConfigDict(
        frozen=True,
        defer_build=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some fields changed, and unchecked. A list becomes a tuple, as compiled code takes no other."""
        changed = {key: tuple(value) if type(value) is list else value for key, value in (update or {}).items()}
        return super().model_copy(update=changed, deep=deep)


@lru_cache(maxsize=2**16)  # A plan names each site and link thousands of times, and they then share one string.
def clean_name(name: str) -> str:
    """A checked name, with one spelling for accents however the editor composed them."""
    if not name.strip():
        raise ValueError("the name is empty")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"{quote(name)} is longer than {MAX_NAME_LENGTH} characters")
    if not name.isprintable() and any(
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name
    ):
        raise ValueError(f"{name!a} holds a line break or another control character")
    return unicodedata.normalize("NFC", name)


def is_unset(value: object) -> bool:
    """Whether an optional key is left out. Keys that format 1 lacks are then not stored at all."""
    return value is None or value is False or value == ()


def in_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError(f"{moment} is out of range") from None


Moment = Annotated[datetime, AfterValidator(in_utc)]
Name = Annotated[str, AfterValidator(clean_name)]
UniqueName = Annotated[str, AfterValidator(clean_name.__wrapped__)]
"""A name that is seldom repeated and so isn't cached, such as those that pass through the service."""
Probability = Annotated[float, Field(ge=0, le=1, strict=True)]
Bps = Annotated[
    float,
    Field(ge=0, le=MAX_BPS, strict=True),
    PlainSerializer(lambda bps: int(bps) if bps == int(bps) else bps),
]
Milliseconds = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(lambda value: parse_latency(value) if isinstance(value, str) else value),
    PlainSerializer(lambda ms: f"{ms!r} ms"),
]
