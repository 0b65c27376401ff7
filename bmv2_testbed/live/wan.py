"""What the harness needs from a WAN of real switches."""

import time
from collections.abc import Callable, Iterable
from typing import Protocol

from wanloom.bmv2_testbed.judge import MeterUse
from wanloom.bmv2_testbed.live.wires import Wires
from wanloom.bmv2_testbed.probes import Probe
from wanloom.compiler.bundle import Round
from wanloom.errors import SwitchError

_PATIENCE_S = 30


class LiveWan(Protocol):
    """Its switches hold a bundle's rules. What they don't claim, an operator's rule sends back where it came from."""

    wires: Wires
    description: str

    def apply(self, writes: Round) -> None:
        """Returns once the writes are in force."""

    def await_links(self, names: Iterable[str], *, up: bool) -> None:
        """Returns once the switches at both ends of each link know."""

    def catch_up(self) -> None:
        """Returns once the switches have had their turn to run. Raises SwitchError if one has died."""

    def meters(self, probe: Probe, *, every_slot: bool) -> set[tuple[MeterUse, ...]]:
        """By the switch's own account, the meters that the probe passes: the first only, or all in each hash slot."""


def wait_for(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise SwitchError(f"gave up waiting for {what} after {_PATIENCE_S} s")
        time.sleep(0.005)
