"""Which state each ingress may take next, so that reserved rates are lowered before any is raised.

It talks to no switch. It only keeps, for each, the most that it may be reserving and the least that it surely is.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from wanloom.compiler.book import ADMITTING, RuleSet
from wanloom.compiler.program import SwitchState
from wanloom.compiler.states import Use
from wanloom.model.network import Hop
from wanloom.runtime.deployment import Deployment

Reserved = Mapping[Use, float]


@dataclass
class _Ingress:
    most: Reserved
    least: Reserved
    state: SwitchState | None = None
    """None if it isn't known to be in any."""


class Failover:
    """Not safe for threads. Until `found` is told of a switch, it may be reserving what any table gives it."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._states = deployment.states
        self._ingresses = {site: _Ingress(states.most_bps(), {}) for site, states in self._states.items()}
        self._goal = lru_cache(4 * len(self._states))(self._find_goal)
        self._down = frozenset[str]()
        self._lowering: dict[str, set[Hop]] = {}

    @property
    def down(self) -> frozenset[str]:
        return self._down

    @down.setter
    def down(self, links: frozenset[str]) -> None:
        if links != self._down:
            self._down, self._lowering = links, {}

    def _find_goal(self, site: str, down: frozenset[str]) -> tuple[SwitchState, Reserved]:
        return self._states[site].settled(down), self._states[site].usable_bps(down)

    def found(self, site: str, rules: RuleSet) -> None:
        """Take a switch's state from what it holds."""
        states, book = self._states[site], self._deployment.books[site]
        state, usable = self._goal(site, self._down)
        if not any(book.rank(rule) == ADMITTING for rule in rules.values()):
            known = _Ingress({}, {})
        elif {key: rule for key, rule in rules.items() if book.varies(rule)} == self._deployment.state_rules(
            site, state
        ):
            known = _Ingress(usable, usable)
        elif (seen := book.state_in(rules)) and (in_table := states.in_table(seen.table)) is not None:
            most = {use: bps for use, bps in in_table.items() if (use.pair, use.start) not in seen.held}
            known = _Ingress(most, {use: bps for use, bps in most.items() if use.pair not in seen.rewritten})
        else:
            known = _Ingress(states.most_bps(), {})
        self._note(site, known)

    def next_state(self, site: str) -> SwitchState | None:
        """None if it is in the best state that it may have for now.

        A raised reservation is held while another switch may still have to lower one on any of the same links.
        """
        own, (state, usable) = self._ingresses[site], self._goal(site, self._down)
        if raised := [use for use, bps in usable.items() if bps > own.least.get(use, 0)]:
            crowded = set[Hop]().union(*(self._to_lower(other) for other in self._states if other != site))
            held = (use for use in raised if not crowded.isdisjoint(self._deployment.plan.tunnels[use.tunnel].hops))
            state = replace(state, holds=tuple((use.pair, use.start) for use in held))
        if state == own.state:  # It needs no write, but it may reserve more or less with it than it did.
            self.confirm(site, state, self._down)
            return None
        return state

    def begin(self, site: str, state: SwitchState) -> frozenset[str]:
        """The state is about to be written, and may or may not take effect. Gives what `confirm` needs."""
        own, coming = self._ingresses[site], self._in_force(site, state, self._down)
        most: dict[Use, float] = defaultdict(float, own.most)
        most |= {use: bps for use, bps in coming.items() if bps > most[use]}
        self._note(site, _Ingress(most, {use: min(bps, coming.get(use, 0)) for use, bps in own.least.items()}))
        return self._down

    def confirm(self, site: str, state: SwitchState, down: frozenset[str]) -> None:
        reserved = self._in_force(site, state, down)
        self._note(site, _Ingress(reserved, reserved, state))

    def is_settled(self, site: str) -> bool:
        return self._ingresses[site].state == self._goal(site, self._down)[0]

    def held_pairs(self, site: str) -> set[int]:
        state = self._ingresses[site].state
        return {pair for pair, _ in state.holds} if state else set()

    def _in_force(self, site: str, state: SwitchState, down: frozenset[str]) -> Reserved:
        usable, holds = self._goal(site, down)[1], set(state.holds)
        return {use: bps for use, bps in usable.items() if (use.pair, use.start) not in holds} if holds else usable

    def _note(self, site: str, known: _Ingress) -> None:
        self._ingresses[site] = known
        self._lowering.pop(site, None)

    def _to_lower(self, site: str) -> set[Hop]:
        """Traffic that is sent into a dead tunnel is reserved as far as the failure."""
        if site not in self._lowering:
            usable, hops = self._goal(site, self._down)[1], set()
            for use, bps in self._ingresses[site].most.items():
                for hop in self._deployment.plan.tunnels[use.tunnel].hops if bps > usable.get(use, 0) else ():
                    if hop.link in self._down:
                        break
                    hops.add(hop)
            self._lowering[site] = hops
        return self._lowering[site]
