"""A site's P4 files, read back and checked with no protobuf, and writes as lines of JSON, to be applied in order."""

import hashlib
import json
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path

from wanloom.compiler.p4.entries import Entry, MeterEntry, TableEntry, names_in
from wanloom.compiler.p4.fitting import overflows
from wanloom.compiler.p4.printing import entry_text
from wanloom.compiler.p4.schema import parse_schema
from wanloom.compiler.p4.spelling import checked, parse_write
from wanloom.compiler.p4.thrift_commands import COMMANDS_FILE, commands
from wanloom.compiler.rule_files import RuleFiles, StoredRules, rule_lines
from wanloom.compiler.rule_model import Clear, Rule
from wanloom.compiler.settings import Settings
from wanloom.compiler.writes import RuleChange
from wanloom.errors import CheckError, InputError, Problem
from wanloom.formats.disk.text import read_text
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.p4src.artefacts import EARLIER_DIGESTS, P4INFO, PIPELINE, text_of

ENTRIES_FILE, ENTRIES_FORMAT = "entries.json", 1


class P4Files(RuleFiles):
    """One site's entries.json and commands.txt, and the pipeline beside its folder."""

    @cached_property
    def _document(self) -> JsonDocument:
        document = JsonDocument(self.folder / ENTRIES_FILE)
        document.require_format("list of entries", ENTRIES_FORMAT)
        match document.values:
            case {"entries": list(), "pointers": dict()}:
                return document
        raise document.error([Problem("missing", 'there must be a list "entries", and "pointers" by table')])

    def read(self) -> StoredRules[Entry]:
        entries, faults = [], []
        for index, entry in enumerate(self._document.values["entries"]):
            try:
                entries.append(checked(entry))
            except ValueError as error:
                faults.append(f"{ENTRIES_FILE}:{self._document.line_of(('entries', index))}: {error}")
        faults += (f"{ENTRIES_FILE}: {fault}" for fault in overflows(entries))
        if fault := _pipeline_fault(self.folder.parent, entries):
            faults.insert(0, fault)
        return StoredRules(entries, [ENTRIES_FILE] * len(entries), faults)

    def pointers(self) -> dict[int, list[Rule]]:
        return {int(number): [checked(entry)] for number, entry in self._document.values["pointers"].items()}

    def other_faults(self, rules: Sequence[Entry]) -> list[str]:
        """The first difference between the CLI's commands and the entries."""
        found = {" ".join(line.split()): number for number, line, _ in rule_lines(self.folder / COMMANDS_FILE)}
        right = set(commands(rules))
        strays = [f"{COMMANDS_FILE}:{n}: entries.json has no such entry" for c, n in found.items() if c not in right]
        return (strays or [f"{COMMANDS_FILE} lacks {line}" for line in sorted(right - found.keys())])[:1]

    def lines(self, write: Entry | Clear) -> list[str]:
        return [json.dumps({"clear": write.scope}) if isinstance(write, Clear) else _line("write", write)]

    def parse(self, line: str) -> Entry | Clear:
        return parse_write(line)

    def change_lines(self, change: RuleChange) -> list[str]:
        assert isinstance(change.rule, TableEntry | MeterEntry)
        return [_line("write" if change.new else "delete", change.rule)]


def _line(verb: str, entry: Entry) -> str:
    return f'{{"{verb}": {entry_text(entry)}}}'


def _pipeline_fault(folder: Path, entries: Sequence[Entry]) -> str | None:
    """The fault of a bundle whose P4 pipeline is not one of wanloom's own, or can't take its entries.

    The model and the entries' checks hold only for the pipelines that they were written for.
    """
    texts = []
    for name in (PIPELINE, P4INFO):
        try:
            texts.append(read_text(folder / name))
        except InputError as error:
            return f"{name}: {error.problems[0].message}"
    if (digest := _digest(*texts)) == _digest(text_of(PIPELINE), text_of(P4INFO)):
        return None
    if digest not in EARLIER_DIGESTS:
        return f"{PIPELINE} with {P4INFO} is not wanloom's pipeline; compile the plan again"
    lacking = set().union(*map(names_in, entries)) - parse_schema(texts[1]).names
    return f"{PIPELINE} is an earlier pipeline, with no {min(lacking)}; compile the plan again" if lacking else None


@cache
def _digest(pipeline: str, p4info: str) -> str | None:
    """A digest of a pipeline's files, which stays the same when an editor lays them out anew."""
    try:
        return hashlib.sha256(json.dumps([json.loads(pipeline), p4info.split()], sort_keys=True).encode()).hexdigest()
    except (ValueError, RecursionError):
        return None


def installable_entries(site: str, folder: Path) -> list[Entry]:
    """The entries in a site's folder. Raises CheckError if there is anything that a switch should not be given."""
    entries, _, faults = P4Files(folder, Settings()).read()
    if faults:
        raise CheckError(f"site {site}: {faults[0]}")
    return list(entries)
