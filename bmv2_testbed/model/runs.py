"""What a model switch has done with packets, remembered for as long as nothing that it depended on changes.

A run stands for a class of states. It holds for any ports down that it didn't watch, for any pointer that makes the
same rules match, and after any write to rules that it didn't look for.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wanloom.bmv2_testbed.model.switch import Output


class Run:
    """One packet's outputs, with all that they depend on."""

    def __init__(self, down_ports: frozenset[int], pointer: int, writes: int) -> None:
        self.outputs: list[Output] = []
        self.down_ports = down_ports
        self.pointer = pointer
        self._writes = writes
        self._watched: list[int] = []
        self._reads: list[Any] = []
        self._pointer_tests: list[tuple[int, Any]] = []

    def read(self, rules: dict[Any, Any], key: object) -> Any:
        """The value under a key, or None. A write must replace such a value, and not change it."""
        found = rules.get(key)
        self._reads.append(rules)
        self._reads.append(key)
        self._reads.append(found)
        return found

    def is_up(self, port: int) -> bool:
        self._watched.append(port)
        return port not in self.down_ports

    def by_pointer(self, mask: int, rules: dict[int, Any]) -> Any:
        """The value under the pointer's bits in a mask, or None. `rules` must be from `read`."""
        self._pointer_tests.append((mask, rules))
        return rules.get(self.pointer & mask)

    def note_whole_pointer(self) -> None:
        """Note that any other pointer may give other outputs."""
        self.by_pointer(-1, {self.pointer: True})

    def holds_with(self, down_ports: frozenset[int], pointer: int) -> bool:
        if down_ports is not self.down_ports:
            for port in self._watched:
                if (port in down_ports) != (port in self.down_ports):
                    return False
        if pointer != self.pointer:
            for mask, rules in self._pointer_tests:
                if rules.get(pointer & mask) is not rules.get(self.pointer & mask):
                    return False
        return True

    def has_read_what_is_there(self, writes: int) -> bool:
        if writes != self._writes:
            reads = self._reads
            for index in range(0, len(reads), 3):
                rules: dict[Any, Any] = reads[index]
                if rules.get(reads[index + 1]) is not reads[index + 2]:
                    return False
            self._writes = writes
        return True


class Runs:
    """A switch's runs by their packets. Its rules change only through `write`, and its `pointer` as it will."""

    def __init__(self) -> None:
        self.pointer = 0
        self.last: Run | None = None
        """The run that was last found or started."""
        self._writes = 0
        self._by_packet: dict[object, list[Run]] = {}

    def write(self, rules: dict[Any, Any], key: object, value: object) -> None:
        """Put a value under a key, or with None take it away."""
        self._writes += 1
        if value is None:
            del rules[key]
        else:
            rules[key] = value

    def holds(self, run: Run, down_ports: frozenset[int]) -> bool:
        return run.holds_with(down_ports, self.pointer) and run.has_read_what_is_there(self._writes)

    def find(self, packet: object, down_ports: frozenset[int]) -> Run | None:
        runs = self._by_packet.get(packet) or []
        for run in runs:
            if run.holds_with(down_ports, self.pointer):
                if run.has_read_what_is_there(self._writes):
                    self.last = run
                    return run
                runs.remove(run)
                break
        return None

    def start(self, packet: object, down_ports: frozenset[int]) -> Run:
        """A new run. The first for a packet is kept, as it is likely of the normal state, and so are the two latest."""
        runs, run = self._by_packet.setdefault(packet, []), Run(down_ports, self.pointer, self._writes)
        if len(runs) == 3:
            del runs[1]
        runs.append(run)
        self.last = run
        return run
