"""The cables between switches and to their hosts. The harness sees every frame that arrives over one."""

import contextlib
import fcntl
import select
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from wanloom.bmv2_testbed.live.sandbox import Sandbox
from wanloom.compiler.ports import port_uses
from wanloom.model.network import Network
from wanloom.p4src.wire import ETHERTYPE_VLAN, LINK_MTU

End = tuple[str, int]
"""A site, and a port of its switch."""

_ETH_P_ALL, _SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING, _SO_RCVBUFFORCE = 3, 263, 8, 23, 33
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1
_AUXDATA, _VLAN_VALID = struct.Struct("IIIHHHH"), 1 << 4
_BUFFER_BYTES = 64 << 20
_MAX_BATCH = 512


class Sighting(NamedTuple):
    """A frame that a switch sent out of a port, and that reached the other end."""

    end: End
    frame: bytes


class Wires(Protocol):
    def send(self, end: End, frame: bytes) -> None:
        """Send a frame into an attachment's port."""

    def sightings(self, timeout_s: float) -> list[Sighting]:
        """What has arrived, waiting that long if nothing has. A packet's crossings come before its delivery."""

    def set_link(self, name: str, *, up: bool) -> None: ...


def interface_names(network: Network) -> dict[End, str]:
    """Short names that owe nothing to users' text."""
    return {
        (site.name, use.number): f"s{index}p{use.number}"
        for index, site in enumerate(network.sites, 1)
        for use in port_uses(network, site)
    }


def far_ends(network: Network) -> dict[End, End]:
    links = network.link_by_port.items()
    return {(site, port): (link.far_end(site), link.port_at(link.far_end(site)).number) for (site, port), link in links}


class VethWires:
    """Veth pairs. The switches' ends are in one namespace, and the hosts' ends, of the same names, in another."""

    def __init__(self, stack: contextlib.ExitStack, network: Network) -> None:
        self.switches = Sandbox(stack, isolated=True)
        self.hosts = Sandbox(stack, isolated=True)
        self.interface_by_end = names = interface_names(network)
        self._network = network
        peers = far_ends(network)
        commands = ["link set lo up"]
        for end, name in names.items():
            if end not in peers:
                commands.append(f"link add {name} type veth peer name {name} netns {self.hosts.path}")
            elif end < peers[end]:
                commands.append(
                    f"link add {name} mtu {LINK_MTU} type veth peer name {names[peers[end]]} mtu {LINK_MTU}"
                )
        self.switches.run(
            ["ip", "-batch", "-"], "\n".join([*commands, *(f"link set {name} up" for name in names.values()), ""])
        )
        self.hosts.run(
            ["ip", "-batch", "-"], "".join(f"link set {names[end]} up\n" for end in names if end not in peers)
        )
        self._links = stack.enter_context(self.switches.call(_listener))
        self._edges = stack.enter_context(self.hosts.call(_listener))
        self._sender_by_link_interface = {names[far]: near for near, far in peers.items()}
        self._sender_by_edge_interface = {name: end for end, name in names.items() if end not in peers}

    def send(self, end: End, frame: bytes) -> None:
        self._edges.sendto(frame, (self.interface_by_end[end], 0))

    def sightings(self, timeout_s: float) -> list[Sighting]:
        select.select([self._links, self._edges], [], [], timeout_s)
        deliveries = list(_drain(self._edges, self._sender_by_edge_interface, _MAX_BATCH))
        return [*_drain(self._links, self._sender_by_link_interface, 1000 * _MAX_BATCH), *deliveries]

    def set_link(self, name: str, *, up: bool) -> None:
        """One end goes down, and the other loses its carrier."""
        link = self._network.link_by_name[name]
        interface = self.interface_by_end[link.a, link.port_at(link.a).number]
        fcntl.ioctl(self._links, _SIOCSIFFLAGS, struct.pack("16sH22x", interface.encode(), _IFF_UP * up))


def _listener() -> socket.socket:
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    listener.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    listener.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    try:
        listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:  # Root of a user namespace gets only the machine's limit.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return listener


def _drain(listener: socket.socket, sender_by_interface: dict[str, End], most: int) -> Iterator[Sighting]:
    for _ in range(most):
        try:
            frame, extras, _, (interface, *_) = listener.recvmsg(2048, 64, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        if interface in sender_by_interface:
            status, *_, tag, _ = _AUXDATA.unpack_from(extras[0][2])
            if status & _VLAN_VALID:  # The kernel takes the tag off, and hands it over on the side.
                frame = frame[:12] + struct.pack("!HH", ETHERTYPE_VLAN, tag) + frame[12:]
            yield Sighting(sender_by_interface[interface], frame)
