"""YAML and JSON documents that remember their lines, and schema errors in plain words."""

import json
import re
import typing
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from wanloom.errors import InputError, Place, Problem, quote, suggestion
from wanloom.formats.text import as_text, file_error, read_text

M = TypeVar("M", bound=BaseModel)

MAX_YAML_VALUES = 2_000_000
"""Counted with aliases expanded."""
MAX_DEPTH = 40
_NULLS = ("", "~", "null", "Null", "NULL")
_SYNTACTIC_SPACES = re.compile(r"(?:^|(?<=[-:,]))[ \u00a0\u202f]+", re.MULTILINE)
_EXPECTED_BY_ERROR = {
    "model_type": "keys and values",
    "dict_type": "keys and values",
    "tuple_type": "a list",
    "list_type": "a list",
    "string_type": "a single value",
}


class Document:
    """The values of a file, and a way from a place in them to its line."""

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        """With `data`, the path is only a name for it."""
        self.path = path
        self.text = read_text(path) if data is None else as_text(path, data)
        self.values: Any = None

    @cached_property
    def _root(self) -> yaml.Node | None:
        node: yaml.Node | None = yaml.compose(self.text, yaml.BaseLoader)
        return node

    def line_of(self, place: Place) -> int:
        """The line of the deepest part of `place` that is in the file."""
        try:
            node = self._root
        except (yaml.YAMLError, RecursionError):
            return 1
        line = node.start_mark.line if node else 0
        for step in place:
            if isinstance(node, yaml.SequenceNode) and isinstance(step, int) and step < len(node.value):
                node = node.value[step]
                line = node.start_mark.line
            elif isinstance(node, yaml.MappingNode):
                for key, value in node.value:
                    if key.value == step:
                        line, node = key.start_mark.line, value
                        break
        return line + 1

    def error(self, problems: Iterable[Problem]) -> InputError:
        placed = (replace(each, file=str(self.path), line=self.line_of(each.place)) for each in problems)
        return InputError(*sorted(placed, key=lambda problem: problem.line or 0))

    def validated(self, schema: type[M]) -> M:
        try:
            return schema.model_validate(self.values)
        except ValidationError as error:
            raise self.error(schema_problems(error, schema)) from None


class YamlDocument(Document):
    """Every scalar stays text, so a site may be called NO or 010. The schema turns text into numbers."""

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        super().__init__(path, data)
        self._value_count = 0
        try:
            self.text = _with_plain_syntax(self.text)
            root = self._root
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            cause = ", ".join(filter(None, (error.context, error.problem)))
            mend = "; indent with spaces, not tabs" if "'\\t'" in cause else ""
            raise file_error(path, mark.line + 1 if mark else 1, "bad-yaml", cause + mend) from None
        except yaml.reader.ReaderError as error:
            line = self.text.count("\n", 0, error.position) + 1
            raise file_error(path, line, "bad-yaml", "there is a control character here") from None
        except RecursionError:
            raise file_error(path, 1, "too-large", f"values are nested more than {MAX_DEPTH} deep") from None
        self.values = root and self._convert(root, 0)
        if self.values is None:
            raise file_error(path, 1, "empty", "the file has no content")

    def _convert(self, node: yaml.Node, depth: int) -> Any:
        self._value_count += 1
        if depth > MAX_DEPTH or self._value_count > MAX_YAML_VALUES:
            limits = f"{MAX_YAML_VALUES:,} values, nested {MAX_DEPTH} deep"
            raise file_error(
                self.path, node.start_mark.line + 1, "too-large", f"the file is above the limit of {limits}"
            )
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value in _NULLS else node.value.strip()
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            line, value = key.start_mark.line + 1, self._convert(item, depth + 1)
            if not isinstance(key.value, str):
                raise file_error(self.path, line, "bad-yaml", "a key must be a single word")
            if key.value in own:
                raise file_error(self.path, line, "duplicate", f"the key {quote(key.value)} appears twice; keep one")
            if key.value != "<<":
                own[key.value] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise file_error(self.path, line, "bad-yaml", "<< must refer to keys and values")
                merged = source | merged
        return {key: value for key, value in (merged | own).items() if value is not None}


def _with_plain_syntax(text: str) -> str:
    """Text from a web page has no-break spaces, which YAML takes for letters. Those inside a value stay."""
    plain = _SYNTACTIC_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
    if plain == text:
        return text
    characters = list(plain)
    for token in yaml.scan(plain, yaml.BaseLoader):
        if isinstance(token, yaml.ScalarToken):
            span = slice(token.start_mark.index, token.end_mark.index)
            characters[span] = text[span]
    return "".join(characters)


class JsonDocument(Document):
    """A null counts as a key that is left out."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self.values = json.loads(self.text, object_pairs_hook=self._object)
        except json.JSONDecodeError as error:
            raise file_error(path, error.lineno, "bad-json", f"this is not JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise file_error(path, 1, "too-large", "a number is too long, or values are nested too deeply") from None

    def _object(self, entries: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(entries)
        if len(values) < len(entries):
            key = Counter(key for key, _ in entries).most_common(1)[0][0]
            line = next((mark.line + 1 for mark in self._repeated_keys()), 1)
            raise file_error(self.path, line, "duplicate", f"the key {quote(key)} appears twice; keep one")
        return {key: value for key, value in entries if value is not None} if None in values.values() else values

    def _repeated_keys(self) -> Iterator[yaml.Mark]:
        try:
            pending = [self._root]
        except (yaml.YAMLError, RecursionError):
            return
        while pending:
            node = pending.pop()
            if isinstance(node, yaml.SequenceNode):
                pending += node.value
            elif isinstance(node, yaml.MappingNode):
                first = {key.value: key for key, _ in reversed(node.value)}
                yield from (key.start_mark for key, _ in node.value if first[key.value] is not key)
                pending += [value for _, value in node.value]

    def require_format(self, kind: str, known: int) -> None:
        found = self.values.get("format") if isinstance(self.values, dict) else None
        if found != known:
            newer = isinstance(found, int) and found > known
            message = f"this {kind} has format {found}; upgrade wanloom" if newer else f"this is no wanloom {kind}"
            raise self.error([Problem("bad-format", f"{message} (this version reads format {known})", ("format",))])


def schema_problems(error: ValidationError, schema: type[BaseModel], whole: str = "the file") -> Iterator[Problem]:
    faults = error.errors()
    parents_of_faults = {fault["loc"][:length] for fault in faults for length in range(len(fault["loc"]))}
    for fault in faults:
        place = fault["loc"]
        key = next((step for step in reversed(place) if isinstance(step, str)), whole)
        if fault["type"] == "missing":
            yield Problem("missing", f"{_owner(place)}{quote(key)} is missing", place)
        elif fault["type"] == "extra_forbidden":
            known = _keys_at(schema, place[:-1])
            mend = suggestion(key, known) or f"; the keys here are {', '.join(known)}"
            yield Problem("unknown-key", f"{_owner(place)}{quote(key)} is not a known key{mend}", place)
        elif fault["type"] == "value_error":
            yield Problem("bad-value", f"{key}: {fault['ctx']['error']}", place)
        elif fault["type"] in _EXPECTED_BY_ERROR:
            yield Problem(
                "bad-value", f"{key} must hold {_EXPECTED_BY_ERROR[fault['type']]}, not {quote(fault['input'])}", place
            )
        elif fault["type"] == "too_short":
            if place not in parents_of_faults:  # A list also looks short when its only entry is bad.
                yield Problem("missing", f"{key} has too few entries; it needs {fault['ctx']['min_length']}", place)
        else:
            yield Problem(
                "bad-value", f"{key} is {quote(fault['input'])}, but{fault['msg'].removeprefix('Input')}", place
            )


def _owner(place: Place) -> str:
    return f"in this entry of {place[-3]}, " if len(place) > 2 and isinstance(place[-2], int) else ""


def _keys_at(schema: type[BaseModel], place: Place) -> list[str]:
    for step in place:
        if field := schema.model_fields.get(str(step)):
            schema = next(_models_in(field.annotation), schema)
    return [field.alias or name for name, field in schema.model_fields.items() if name != "assigned"]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
