"""One P4 switch, over P4Runtime. This module and its messages need the extra `p4`."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import text_format
from google.rpc import status_pb2
from p4.v1 import p4runtime_pb2 as messages
from p4runtime_sh.p4runtime import P4RuntimeClient

from wanloom.compiler.p4.entries import Entry, MeterEntry, TableEntry, describe, parse_write
from wanloom.compiler.p4.schema import schema
from wanloom.errors import SwitchError
from wanloom.formats.text import read_text
from wanloom.p4src.artefacts import P4INFO, PIPELINE
from wanloom.runtime.p4_messages import table_entry_from, to_entity

BATCH = 1000
_TIMEOUT_S = 60
_ELECTION_ID = (0, 1)
_RATE_PRECISION = 1e-6  # BMv2 keeps a meter's rate as a float.

# The client logs to the root logger what is reported here as an error.
logging.getLogger().addFilter(lambda record: "p4runtime_sh" not in record.pathname)


class _Client(P4RuntimeClient):  # type: ignore[misc]
    """The library's client, less a handshake that prints, ends the program, and gives a busy switch two seconds."""

    def handshake(self) -> None:
        request = messages.StreamMessageRequest()
        request.arbitration.device_id = self.device_id
        request.arbitration.election_id.high, request.arbitration.election_id.low = self.election_id
        self.stream_out_q.put(request)


class P4Switch:
    """Use it as a context manager. A refusal raises SwitchError with the site, the entry and the switch's own words."""

    def __init__(self, site: str, address: str, device_id: int) -> None:
        self._site = site
        self._address = address
        self._client = _Client(device_id, address, _ELECTION_ID)
        self._query_lock = threading.Lock()

    def __enter__(self) -> "P4Switch":
        try:
            answer = self._client.get_stream_packet("arbitration", _TIMEOUT_S)
            if answer is None or answer.arbitration.status.code:
                cause = "another controller is in charge of" if answer else "there is no answer from"
                raise SwitchError(f"site {self._site}: {cause} device {self._client.device_id} at {self._address}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._client.stream.cancel()
        self._client.tear_down()

    def install(self, folder: Path, entries: Sequence[Entry]) -> None:
        """Replace the pipeline with the one in a bundle's p4 folder, write the entries, and read them back."""
        request = self._request(messages.SetForwardingPipelineConfigRequest)
        request.action = request.VERIFY_AND_COMMIT
        text_format.Merge(read_text(folder / P4INFO), request.config.p4info, allow_unknown_field=True)
        request.config.p4_device_config = read_text(folder / PIPELINE).encode()
        with self._reporting("the pipeline"):
            self._client.stub.SetForwardingPipelineConfig(request, timeout=_TIMEOUT_S)
        self.add(entries)
        found = {entry.key: entry for entry in self.read([e for e in entries if isinstance(e, MeterEntry)])}
        for entry in entries:
            if not _same(entry, found.pop(entry.key, None)):
                raise SwitchError(f"site {self._site}: {describe(entry)} was accepted, but reads back differently")
        if stranger := next((each for each in found.values() if isinstance(each, TableEntry) and each.match), None):
            raise SwitchError(f"site {self._site}: {describe(stranger)} is on the switch, but was not written")

    def add(self, entries: Sequence[Entry], *, replacing: bool = False) -> None:
        """With `replacing`, an entry may have the key of one that is there."""
        tables = {entry.table for entry in entries if isinstance(entry, TableEntry)} if replacing else set()
        present = {entry.key for table in tables for entry in self._read_table(table)}

        def exists(entry: Entry) -> bool:
            return isinstance(entry, MeterEntry) or not schema().tables[entry.table].keys or entry.key in present

        self._update(
            [(messages.Update.MODIFY if exists(entry) else messages.Update.INSERT, entry) for entry in entries]
        )

    def write(self, writes: Sequence[str]) -> None:
        """Apply lines from `wanloom rules`. A batch has no order, so the last write, the pointer, goes by itself."""
        pending: list[Entry] = []
        for line in writes:
            try:
                entry, cleared = parse_write(line)
            except ValueError as error:
                raise SwitchError(f"site {self._site}: {error}") from None
            if entry:
                pending.append(entry)
            else:
                self.add(pending)
                pending = []
                self._update([(messages.Update.DELETE, each) for each in self._read_table(cleared)])
        self.add(pending[:-1])
        self.add(pending[-1:])

    def read(self, meters: Sequence[MeterEntry]) -> list[Entry]:
        """Every table's entries, the pointer, and the present settings of these meters."""
        found: list[Entry] = [entry for name in schema().tables for entry in self._read_table(name)]
        for start in range(0, len(meters), BATCH):
            batch = meters[start : start + BATCH]
            for meter, entity in zip(batch, self._read(list(map(to_entity, batch))), strict=True):
                found.append(
                    MeterEntry(
                        meter.meter, meter.index, entity.meter_entry.config.pir, entity.meter_entry.config.pburst
                    )
                )
        return found

    def count(self, counter: str, index: int) -> tuple[int, int]:
        """Packets and bytes: of a pair in `pair_counter`, or of a tunnel's start in `tunnel_counter`."""
        entity = messages.Entity()
        entity.counter_entry.counter_id, entity.counter_entry.index.index = schema().counters[counter].id, index
        data = self._read([entity])[0].counter_entry.data
        return data.packet_count, data.byte_count

    def is_live(self, port: int) -> bool:
        """Whether local repair takes the port to be up. The switch must have been given the pipeline's CPU port."""
        request = messages.StreamMessageRequest()
        request.packet.payload = bytes(16)
        request.packet.metadata.add(metadata_id=1, value=port.to_bytes(2))
        request.packet.metadata.add(metadata_id=2, value=b"\0")
        with self._query_lock:
            self._client.stream_out_q.put(request)
            answer = self._client.get_stream_packet("packet", _TIMEOUT_S)
        if answer is None:
            raise SwitchError(f"site {self._site}: there is no answer about port {port}")
        return any(each.metadata_id == 2 and any(each.value) for each in answer.packet.metadata)

    def _read_table(self, name: str) -> list[TableEntry]:
        entity, table = messages.Entity(), schema().tables[name]
        entity.table_entry.table_id, entity.table_entry.is_default_action = table.id, not table.keys
        return [table_entry_from(name, each.table_entry) for each in self._read([entity])]

    def _read(self, entities: list[Any]) -> list[Any]:
        request = messages.ReadRequest(device_id=self._client.device_id, entities=entities)
        with self._reporting("a read"):
            return [
                entity for answer in self._client.stub.Read(request, timeout=_TIMEOUT_S) for entity in answer.entities
            ]

    def _update(self, updates: Sequence[tuple[Any, Entry]]) -> None:
        for start in range(0, len(updates), BATCH):
            batch, request = updates[start : start + BATCH], self._request(messages.WriteRequest)
            request.updates.extend(messages.Update(type=kind, entity=to_entity(entry)) for kind, entry in batch)
            with self._reporting("a write", [entry for _, entry in batch]):
                self._client.stub.Write(request, timeout=_TIMEOUT_S)

    def _request(self, kind: Any) -> Any:
        request = kind(device_id=self._client.device_id)
        request.election_id.high, request.election_id.low = _ELECTION_ID
        return request

    @contextlib.contextmanager
    def _reporting(self, what: str, batch: Sequence[Entry] = ()) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            words = f"{error.code().name}: {error.details()}"
            for entry, verdict in zip(batch, _verdicts(error), strict=False):
                if verdict.canonical_code:
                    what, words = describe(entry), verdict.message or f"code {verdict.canonical_code}"
                    break
            raise SwitchError(f"site {self._site}: the switch refused {what}: {words}") from None


def _verdicts(error: Any) -> Iterator[Any]:
    """One for each update of a refused batch. The library's own reader never returns if the first was accepted."""
    details = dict(error.trailing_metadata() or ()).get("grpc-status-details-bin", b"")
    for packed in status_pb2.Status.FromString(details).details:
        packed.Unpack(verdict := messages.Error())
        yield verdict


def _same(written: Entry, found: Entry | None) -> bool:
    if isinstance(written, MeterEntry) and isinstance(found, MeterEntry):
        close = math.isclose(written.bytes_per_s, found.bytes_per_s, rel_tol=_RATE_PRECISION, abs_tol=1)
        return close and written.burst_bytes == found.burst_bytes
    return written == found
