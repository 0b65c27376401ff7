"""The base of every model of a switch."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from wanloom.bmv2_testbed.model.runs import Runs
from wanloom.bmv2_testbed.oracle import MeterUse
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Pattern, SlotBits
from wanloom.compiler.rule_files import RuleFiles
from wanloom.compiler.rule_model import Clear, Rule, RuleModel
from wanloom.errors import InputError
from wanloom.p4src.wire import SLOTS

EVERY_SLOT = (1 << SLOTS) - 1
DROPPED, TO_OPERATOR, TO_BROKER = -1, -2, -3


class Output(NamedTuple):
    """What a switch does with the flows in `slots`, a bit mask.

    `port` may be DROPPED, TO_OPERATOR or TO_BROKER. `cause` explains a drop.
    """

    slots: int
    port: int
    packet: Packet
    meters: tuple[MeterUse, ...] = ()
    queue: int = 0
    cause: str = ""


class ModelSwitch(ABC):
    """An interpreter of one switch's rules. It starts with none."""

    _rule_model: RuleModel
    _files: RuleFiles
    runs: Runs | None = None
    """If it remembers what `process` gave, that is here."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        """What a real switch would refuse, or the model can't vouch for."""
        self.loaded: Sequence[Rule] = ()
        """The rules in its files."""
        self.stored_pointers: Mapping[int, Sequence[Rule]] | None = None

    def load(self, rule_model: RuleModel, files: RuleFiles) -> None:
        """Take the rules in a site's files."""
        self._rule_model, self._files = rule_model, files
        with self.noting_faults("the files"):
            rules, places, faults = files.read()
            self.loaded = rules
            self.faults += faults
            for rule, place in zip(rules, places, strict=True):
                try:
                    rule_model.check(rule)
                    self.add(rule)
                except ValueError as error:
                    self.faults.append(f"{place}: {error}")
            with self.noting_faults("the stored pointers"):
                self.stored_pointers = files.pointers()
                self.faults += [] if faults else files.other_faults(rules)

    def apply(self, lines: Iterable[str]) -> None:
        """Carry out lines of `wanloom rules`, once the switch is loaded."""
        for line in lines:
            with self.noting_faults(f"the write {line}"):
                if isinstance(write := self._files.parse(line), Clear):
                    self.clear(write.scope)
                elif write:
                    self._rule_model.check(write)
                    self.add(write, may_replace=True)

    @contextlib.contextmanager
    def noting_faults(self, source: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.faults.append(f"{Path(error.problems[0].file or source).name}: {error.problems[0].message}")
        except ValueError as error:
            self.faults.append(f"{source}: {error}")

    @abstractmethod
    def add(self, rule: Any, *, may_replace: bool = False) -> None:
        """Install a rule. Raises ValueError for what a switch would refuse."""

    @abstractmethod
    def clear(self, scope: Any) -> None:
        """Carry out a `Clear`."""

    @abstractmethod
    def process(
        self, port: int, packet: Packet, down_ports: frozenset[int], slot_bits: SlotBits | None = None
    ) -> Sequence[Output]:
        """Run a packet through the switch, in every hash slot.

        Every slot is in exactly one output. With `slot_bits`, a slot is a value of those bits and not of a hash.
        """

    @abstractmethod
    def patterns(self) -> Iterable[Pattern]:
        """The sets of unlabelled packets that its rules tell apart by their headers."""
