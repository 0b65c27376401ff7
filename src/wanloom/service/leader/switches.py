"""The agent as the service runs it: fenced, and with its state folder in etcd where replicas take turns."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from wanloom.formats.disk.output import write_file
from wanloom.runtime.agent import Supervisor
from wanloom.runtime.broker_supervisor import BrokerSupervisor
from wanloom.runtime.brokers.remote.fleet import BrokerFleet
from wanloom.runtime.drivers import Fence
from wanloom.runtime.inventory import Inventory
from wanloom.runtime.results import Event
from wanloom.runtime.switches.bundle_copies import BUNDLES
from wanloom.runtime.switches.fleet import Fleet
from wanloom.runtime.updating.applying import Permissions
from wanloom.runtime.updating.state_folder import STATE_FILE, StateFolder
from wanloom.service.storage import records
from wanloom.service.storage.store import Store


class _SharedStateFolder(StateFolder):
    """A state folder that is mirrored in the store.

    A successor can finish an update that its leader began, as each step is in the store before it is taken.
    """

    def __init__(self, folder: Path, store: Store, stored: Mapping[str, str]) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._store = store
        self._names = {key.removeprefix(records.SWITCHES) for key in stored if key.startswith(records.SWITCHES)}
        for name in self._names:
            if name == STATE_FILE:
                write_file(folder / name, records.unpacked(stored[records.SWITCHES + name]))
            else:
                records.unpack_bundle(
                    stored[records.SWITCHES + name], folder / BUNDLES / Path(name).name, with_rules=True
                )
        super().__init__(folder, keeps_history=False)

    def write_state(self, text: str, bundles: set[str]) -> None:
        fresh = {name: records.packed_bundle(self.folder / BUNDLES / name) for name in bundles - self._names}
        changes = {**dict.fromkeys(self._names - bundles), **fresh, STATE_FILE: records.packed(text)}
        self._store.commit({records.SWITCHES + name: value for name, value in changes.items()})
        self._names = bundles
        super().write_state(text, bundles)


def supervisor(
    inventory: Inventory,
    folder: Path,
    store: Store,
    stored: Mapping[str, str],
    on_event: Callable[[Event], None],
    *,
    hold_s: float,
    confirm_assigned: bool,
    recompute: bool,
) -> Supervisor:
    fence = None if store.term is None else Fence(store.term, store.require_lead)
    if fence:
        inventory = replace(inventory, state=folder / "switches")
    record = (
        _SharedStateFolder(inventory.state, store, stored)
        if fence
        else StateFolder(inventory.state, keeps_history=False)
    )
    # The service follows the clock itself, and a snapshot that ends on its way to the switches is soon replaced.
    choices = record, on_event, hold_s, Permissions(confirm_assigned, allow_ended=True)
    if inventory.has_brokers:
        return BrokerSupervisor(BrokerFleet(inventory, may_write=True, fence=fence), *choices, recompute=recompute)
    for copy in filter(None, () if fence else (record.current, record.next)):
        record.read_bundle(copy)  # A damaged one is refused now, before any switch follows it.
    return Supervisor(Fleet(inventory, may_write=True, fence=fence), *choices, recompute=recompute)
