"""What the store holds, by key. A change to any of it needs a new `SCHEMA_VERSION`, and a migration.

demand/ID     the demand, its reservations, its place in the order, and the watched time when it came
network       the network with everything assigned, and a digest of the file that it last came from
links         those that are drained, and those that were reported down
history       how long the service has watched, and for how much of that each demand was not served
bundle        the last bundle, whose labels and matches the next one keeps
switches/...  with etcd, the files of the switches' state folder
"""

import base64
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wanloom.api import compile_bundle
from wanloom.compiler.compilation import MANIFEST_FILE, PLAN_FILE
from wanloom.formats.output import write_file
from wanloom.formats.plan_file import read_plan
from wanloom.model.demand import Demand
from wanloom.planner.stored import Kept

DEMAND, NETWORK, LINKS, HISTORY, BUNDLE, SWITCHES = "demand/", "network", "links", "history", "bundle", "switches/"


class Arrival(NamedTuple):
    order: int
    watched_s: float


def demand_text(kept: Kept, arrival: Arrival) -> str:
    demand = kept.demand.model_dump(mode="json", exclude_defaults=True)
    return json.dumps({"demand": demand, "routings": kept.routings, **arrival._asdict()})


def demands_in(text_by_key: Mapping[str, str]) -> list[tuple[Kept, Arrival]]:
    """Oldest first."""
    values = (json.loads(text) for key, text in text_by_key.items() if key.startswith(DEMAND))
    found = (
        (Kept(Demand.model_validate(v["demand"]), v["routings"]), Arrival(v["order"], v["watched_s"])) for v in values
    )
    return sorted(found, key=lambda each: each[1].order)


def packed(value: object) -> str:
    return base64.b64encode(zlib.compress(json.dumps(value).encode(), 1)).decode()


def unpacked(text: str) -> Any:
    return json.loads(zlib.decompress(base64.b64decode(text)))


def packed_bundle(folder: Path) -> str:
    """Its plan and its numbers say all the rest."""
    return packed({name: (folder / name).read_text(encoding="utf-8") for name in (PLAN_FILE, MANIFEST_FILE)})


def unpack_bundle(text: str, folder: Path, *, with_rules: bool) -> None:
    files = unpacked(text)
    for name in (PLAN_FILE, MANIFEST_FILE):
        write_file(folder / name, files[name])
    if with_rules:
        compile_bundle(read_plan(folder / PLAN_FILE), folder, previous=folder)
