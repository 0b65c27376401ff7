"""A WAN of bridges in a private ovs-vswitchd. The machine's own Open vSwitch and network are never touched."""

import contextlib
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ovs.unixctl.client import UnixctlClient

from wanloom.bmv2_testbed.judge import MeterUse
from wanloom.bmv2_testbed.live.dummy_wires import DummyWires
from wanloom.bmv2_testbed.live.sandbox import Sandbox, can_isolate, scratch_folder
from wanloom.bmv2_testbed.live.wan import wait_for
from wanloom.bmv2_testbed.live.wires import End, VethWires, Wires, interface_names
from wanloom.bmv2_testbed.model.ovs_syntax import parse_meter
from wanloom.bmv2_testbed.packets import encode
from wanloom.bmv2_testbed.probes import Probe
from wanloom.compiler.bundle import Bundle, Round
from wanloom.compiler.settings import Settings
from wanloom.errors import MissingToolError, SwitchError
from wanloom.model.network import Network
from wanloom.p4src.wire import SLOTS
from wanloom.progress import Progress, track
from wanloom.runtime.ovs import Bridge

_PROGRAMS = ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl")
_WORKERS = 4


def search_path() -> str:
    """PATH, and the sbin beside each bin in it: ordinary users don't have the daemons on their PATH."""
    folders = os.get_exec_path()
    return os.pathsep.join([*folders, *(f"{folder[:-3]}sbin" for folder in folders if folder.endswith("/bin"))])


def require_ovs() -> None:
    if missing := [name for name in _PROGRAMS if not shutil.which(name, path=search_path())]:
        raise MissingToolError(
            f"Open vSwitch is not installed ({', '.join(missing)} not found). On Debian or Ubuntu: "
            "apt-get install openvswitch-switch iproute2. Or check without packets: --on model"
        )


def can_use_veth() -> bool:
    return bool(shutil.which("ip", path=search_path())) and os.access("/dev/net/tun", os.W_OK) and can_isolate()


class OvsWan:
    """Empty bridges, wired as `network`. Everything ends when `stack` closes."""

    def __init__(self, stack: contextlib.ExitStack, network: Network, *, dummy: bool | None = None) -> None:
        require_ovs()
        self._network = network
        self._dummy = not can_use_veth() if dummy is None else dummy
        self.folder = stack.enter_context(scratch_folder())
        own_folders = dict.fromkeys(("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"), str(self.folder))
        self.environment = {**os.environ, **own_folders, "PATH": search_path()}
        self.bridge_names = {site.name: f"s{index}" for index, site in enumerate(network.sites, 1)}
        self.bridges = {
            site: Bridge(site, f"unix:{self.folder / name}.mgmt", self.environment)
            for site, name in self.bridge_names.items()
        }
        self._interfaces = interface_names(network)
        self._meters_by_site: dict[str, dict[int, MeterUse]] = {}
        self._control: Any = None
        self._control_lock = threading.Lock()
        veth = None if self._dummy else VethWires(stack, network)
        self.sandbox = veth.switches if veth else Sandbox(stack, isolated=False)
        self._start_daemons(stack)
        self._add_bridges()
        sockets = {end: self.folder / name for end, name in self._interfaces.items()}
        self.wires: Wires = veth or DummyWires(stack, network, sockets, self._set_dummy_port)
        self._workers = ThreadPoolExecutor(_WORKERS)
        stack.callback(self._workers.shutdown, wait=False, cancel_futures=True)
        version = self._appctl("version").split()[-1]
        datapath = "dummy datapath, which needs no root" if self._dummy else "userspace datapath over veth pairs"
        self.description = f"Open vSwitch {version} ({datapath})"

    def _start_daemons(self, stack: contextlib.ExitStack) -> None:
        database, control, log = self.folder / "db.sock", self.folder / "control", self.folder / "log"
        self.sandbox.run(["ovsdb-tool", "create", str(self.folder / "conf.db")], environment=self.environment)
        self.sandbox.start(
            ["ovsdb-server", str(self.folder / "conf.db"), f"--remote=punix:{database}"], log, self.environment
        )
        wait_for(database.exists, "ovsdb-server")
        self._vsctl("--retry", "init")
        options = [
            "--disable-system",
            "--disable-system-route",
            "-vsyslog:off",
            "-vconsole:warn",
            f"--unixctl={control}",
        ]
        options += ["--enable-dummy=override"] if self._dummy else []
        self._switchd = self.sandbox.start(["ovs-vswitchd", f"unix:{database}", *options], log, self.environment)

        def connect() -> bool:
            self._require_alive()
            if control.exists():
                self._control = UnixctlClient.create(str(control))[1]
            return self._control is not None

        wait_for(connect, "ovs-vswitchd")
        stack.callback(self._control.close)

    def _add_bridges(self) -> None:
        commands = []
        for bridge in self.bridge_names.values():
            commands += [
                "--",
                "add-br",
                bridge,
                "--",
                "set",
                "bridge",
                bridge,
                "datapath_type=netdev",
                "fail_mode=secure",
            ]
        for (site, number), name in self._interfaces.items():
            commands += ["--", "add-port", self.bridge_names[site], name]
            commands += ["--", "set", "interface", name, f"ofport_request={number}"]
            commands += ["type=dummy", f'options:pstream="punix:{self.folder / name}"'] if self._dummy else []
        self._vsctl(*commands, "--", "set", "Open_vSwitch", ".", "next_cfg=1")

        def is_configured() -> bool:  # ovs-vsctl's own wait would not notice a switch that has died.
            self._require_alive()
            return self._vsctl("get", "Open_vSwitch", ".", "cur_cfg").strip() == "1"

        wait_for(is_configured, "the bridges")
        if errors := self._vsctl("--bare", "--columns=error", "list", "interface").strip():
            raise SwitchError(f"Open vSwitch could not add a port: {errors.splitlines()[0]}")

    def load(self, bundle: Bundle, progress: Progress) -> None:
        folders = bundle.site_folders("ovs")

        def load_site(site: str) -> None:
            self.bridges[site].install(folders[site])
            self.bridges[site].write(self._operator_rules(site, bundle.manifest.settings))

        self._for_each(load_site, folders, "Loading Open vSwitch", progress)
        self.await_links(self._network.link_by_name, up=True)

    def _operator_rules(self, site: str, settings: Settings) -> list[str]:
        table = settings.entry_table if settings.fall_through is None else settings.fall_through
        ports = {attachment.port_number for attachment in self._network.site_by_name[site].attachments}
        rules = [f"flow add table={table},priority=0,in_port={port} actions=in_port" for port in sorted(ports)]
        if settings.entry_table:
            rules.append(f"flow add table=0,priority=1,reg15=0 actions=resubmit(,{settings.entry_table})")
        return rules

    def _for_each(
        self, work: Callable[[str], None], sites: Iterable[str], stage: str = "", progress: Progress | None = None
    ) -> None:
        jobs = [self._workers.submit(work, site) for site in sites]
        try:
            for job in track(jobs, stage, progress) if progress else jobs:
                job.result()
        except SwitchError:
            self._require_alive()
            raise

    def apply(self, writes: Round) -> None:
        self._for_each(lambda site: self.bridges[site].write(writes[site]), writes)
        self._revalidate()

    def await_links(self, names: Iterable[str], *, up: bool) -> None:
        for link in map(self._network.link_by_name.__getitem__, names):
            for site in (link.a, link.b):
                wait_for(lambda: self._is_live(site, link.port_at(site).number) == up, f"{site} to notice {link.name}")  # noqa: B023
        self._revalidate()

    def _is_live(self, site: str, port: int) -> bool:
        self._require_alive()
        return self.bridges[site].is_live(port)

    def _revalidate(self) -> None:
        """Cached datapath flows follow a change a moment later, and nothing says when. So start with none."""
        self.catch_up()
        self._appctl("revalidator/purge")

    def catch_up(self) -> None:
        # The thread that answers is the one that forwards.
        self._appctl("version")

    def meters(self, probe: Probe, *, every_slot: bool) -> set[tuple[MeterUse, ...]]:
        if probe.site not in self._meters_by_site:
            self._meters_by_site[probe.site] = known = {}
            for line in self.bridges[probe.site].meters():
                with contextlib.suppress(ValueError):  # A meter of another kind then counts as none.
                    meter_id, rate_bps, burst_bits = parse_meter(line)
                    known[meter_id] = MeterUse(meter_id, rate_bps, burst_bits)
        known, found = self._meters_by_site[probe.site], set()
        for slot in range(SLOTS if every_slot else 1):
            ids = map(int, re.findall(r"^ +meter:(\d+)$", self.trace(probe, slot), re.MULTILINE))
            found.add(tuple(known[each] for each in ids if each in known)[: None if every_slot else 1])
        return found

    def trace(self, probe: Probe, slot: int) -> str:
        """The rules that the probe would meet in that hash slot. A hash of 0 would count as not yet computed."""
        flow = f"in_port={probe.port},dp_hash={SLOTS + slot}"
        return self._appctl("ofproto/trace", self.bridge_names[probe.site], flow, encode(probe.packet, 0).hex())

    def _set_dummy_port(self, end: End, up: bool) -> None:
        self._appctl("netdev-dummy/set-admin-state", self._interfaces[end], "up" if up else "down")

    def _vsctl(self, *arguments: str) -> str:
        command = ["ovs-vsctl", f"--db=unix:{self.folder / 'db.sock'}", "--timeout=60", "-vsyslog:off", "--no-wait"]
        return self.sandbox.run([*command, *arguments], environment=self.environment)

    def _appctl(self, command: str, *arguments: str) -> str:
        with self._control_lock:
            error, refusal, answer = self._control.transact(command, list(arguments))
        if error:
            with contextlib.suppress(SwitchError):
                wait_for(lambda: self._switchd.poll() is not None, "ovs-vswitchd to end")
            self._require_alive()
        if error or refusal:
            raise SwitchError(f"ovs-vswitchd did not carry out {command}: {refusal or os.strerror(error)}")
        return str(answer)

    def _require_alive(self) -> None:
        if (status := self._switchd.poll()) is not None:
            last_words = (self.folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise SwitchError(f"ovs-vswitchd died, with status {status}. Its log ends: {last_words}")
