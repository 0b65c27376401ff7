"""A WAN of brokers' state machines in simulated time, over switches that are modelled by their programs alone."""

import heapq
import itertools
import random
from collections import Counter, defaultdict
from functools import cache, partial

from wanloom.compiler.lowering import Earlier, lower
from wanloom.compiler.manifest import SiteEntry, site_values
from wanloom.compiler.program import PortHolds, SwitchState
from wanloom.compiler.settings import Settings
from wanloom.compiler.states import SwitchStates
from wanloom.model.updated_pairs import capacity_by_hop
from wanloom.p4src.wire import RESERVED
from wanloom.planner.online.recompute import recompute
from wanloom.runtime.brokers.protocol.link_monitor import BrokerSettings
from wanloom.runtime.brokers.protocol.machine import BrokerMachine
from wanloom.runtime.brokers.protocol.messages import PlanVersion
from wanloom.runtime.brokers.protocol.orders import Goals, HeldOverlay, HeldPlan, Reading

KEY = b"k" * 32
SLOW = BrokerSettings(echo_s=0.25, hold_s=0.5)
"""Few ticks, so that a schedule is cheap."""


class UnsafeError(AssertionError):
    """The switches hold something that they never may."""


class Compiled:
    """A plan, or a plan with an overlay, as the programs of its switches."""

    def __init__(self, name, plan, earlier=None):
        self.name, self.plan, self.drain_s = name, plan, 0.1
        programs = lower(plan, Settings(), earlier and Earlier(earlier.plan, earlier.entries))
        self.programs = {each.site.name: each for each in programs}
        self.entries = [SiteEntry.model_validate(site_values(each, "-", {})) for each in programs]
        self.goals = {each.name: Goals(SwitchStates(plan, each)) for each in self.entries}
        self.overlay_for, self.sent = cache(self._overlay_for), cache(self._sent)

    def held(self, switch):
        return HeldPlan(self.name, self.plan.network, self.goals[switch], self.drain_s)

    def _overlay_for(self, down):
        overlaid = recompute(self.plan, down)
        return overlaid and Compiled(f"{self.name} without {sorted(down)}", overlaid, self)

    def _sent(self, switch, state):
        """(ingress, tunnel, the most that it can send there reserved) by the rules of a switch in a state."""
        program, found = self.programs[switch], []
        normal, active = (program.table_by_number[number] for number in (0, state.table))
        splits = {**normal.split_by_ingress, **active.split_by_ingress, **dict(state.rewrites)}
        limits = {**normal.limit_by_use, **active.limit_by_use}
        tunnels = {start.id: self.plan.tunnels[start.tunnel] for start in program.starts}
        for ingress in program.ingresses:
            for start, queue in {share[:2] for share in splits[ingress.id] if share.start}:
                limit = limits.get((ingress.id, start))
                is_reserved = queue == RESERVED and (ingress.id, start) not in state.holds
                found.append(
                    (ingress, tunnels[start], is_reserved * (limit.rate_bps if limit else ingress.bandwidth_bps))
                )
        return found


class Node:
    """A switch, and the broker beside it with its disk."""

    def __init__(self, name, compiled):
        self.name, self.is_on, self.broker = name, True, None
        self.holds, self.is_writing_holds = PortHolds(), False
        self.rules, self.state, self.is_demoting = compiled, SwitchState(), False
        """What it sends by. With no rules it reflects no echo."""
        self.labels, self.removed = {compiled.name}, set()
        self.version, self.spare = PlanVersion(1, compiled.name), None


class Wan:
    """The simulated network. Each message and write takes a random time. `check` follows every change to a switch."""

    def __init__(self, compiled, seed, settings=SLOW, *, machine=BrokerMachine, write_s=0.05, ms=0.01):
        """`ms` is how long a millisecond of latency takes."""
        self.network, self.settings, self.chance = compiled.plan.network, settings, random.Random(seed)
        self.now, self.events, self.sent = 0.0, [], Counter()
        self.nodes = {name: Node(name, compiled) for name in self.network.switch_by_name}
        self.compiled = {compiled.name: compiled}
        self.dark, self.mute = set(), set()
        """The links and homes with no carrier, and the (switch, link) from which nothing arrives."""
        self.loss, self.mischief = {}, 0.0
        """The share of frames that each link loses, and of all payloads that are lost, late or repeated."""
        self.far_end = {
            (switch, port): (far := link.far_end(switch), link.port_at(far).number)
            for (switch, port), link in self.network.link_by_port.items()
        }
        self._machine, self._write_s, self._ms = machine, write_s, ms
        self._capacity = capacity_by_hop(self.network)
        self._queue, self._serial = [], itertools.count()
        for name in self.nodes:
            self.start_broker(name)

    def later(self, delay_s, action, *arguments):
        heapq.heappush(self._queue, (self.now + delay_s, next(self._serial), action, arguments))

    def run(self, duration_s):
        end = self.now + duration_s
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        self.now = end

    def run_until(self, condition, patience_s=400, step_s=1):
        end = self.now + patience_s
        while not condition():
            assert self.now < end, "it never came to that"
            self.run(step_s)

    @property
    def brokers(self):
        return {name: node.broker for name, node in self.nodes.items() if node.broker and node.is_on}

    def is_at_rest(self):
        return all(broker.is_at_rest for broker in self.brokers.values())

    # Brokers.

    def start_broker(self, name):
        node, nonce = self.nodes[name], partial(self.chance.getrandbits, 63)

        def tell(*event):
            self.events.append((name, *event))

        plan = self.compiled[node.version.name].held(name)
        node.broker = broker = self._machine(name, plan, node.version.serial, KEY, self.settings, nonce, tell)
        broker.spare = node.spare and self.compiled[node.spare].held(name)
        node.is_writing_holds = False
        self._feel_carrier(node)
        self.later(self.chance.uniform(0, self.settings.echo_s), self._tick, node, broker)

    def kill_broker(self, name):
        self.nodes[name].broker = None

    def act(self, node):
        """Let a broker do what follows from what it has been told."""
        if not (broker := node.broker) or not node.is_on:
            return
        for port, payload in broker.advance(self.now):
            self._send(node, port, payload)
        if broker.version > node.version:
            node.version, node.spare = broker.version, broker.spare and broker.spare.name
        if broker.holds is not None and not broker.are_holds_written and not node.is_writing_holds:
            node.is_writing_holds = True
            self._write(node, self._write_holds, broker.begin_holds())
        if order := broker.next_order(self.now):
            self._write(node, self._carry_out, order)

    def _while_alive(self, node, broker, action, *arguments):
        if node.broker is broker and node.is_on:
            action(*arguments)
            self.act(node)

    def _tick(self, node, broker):
        if node.broker is not broker:
            return
        self.later(self.settings.echo_s, self._tick, node, broker)
        if node.is_on:
            token = broker.tick(self.now)
            self.act(node)
            if node.rules:
                broker.hear_echo(None, token, self.now)
                for port in broker.ports.links:
                    far = self.far_end[node.name, port]
                    if self._passes(node.name, port) and self._passes(*far):
                        self.later(2 * self._latency_s(node.name, port), self._hear_echo, node, broker, port, token)

    def _hear_echo(self, node, broker, port, token):
        broker.hear_echo(port, token, self.now)

    # Links.

    def _latency_s(self, switch, port):
        return self._ms * self.network.link_by_port[switch, port].latency_ms

    def _works(self, switch, link):
        far = self.nodes[self.network.link_by_name[link].far_end(switch)]
        return link not in self.dark and (switch, link) not in self.mute and far.is_on and self.nodes[switch].is_on

    def _passes(self, switch, port):
        link = self.network.link_by_port[switch, port].name
        is_lost = link in self.loss and self.chance.random() < self.loss[link]
        return self._works(switch, link) and self.nodes[self.far_end[switch, port][0]].rules and not is_lost

    def _send(self, node, port, payload):
        self.sent[node.name, port] += 1
        latency_s, (far, far_port) = self._latency_s(node.name, port), self.far_end[node.name, port]
        delays = [latency_s]
        if self.chance.random() < self.mischief:
            late_s = latency_s + self.chance.expovariate(1)
            delays = self.chance.choice([[], [late_s], [latency_s, late_s]])
        for delay_s in delays if self._passes(node.name, port) else ():
            self.later(delay_s, self._deliver, self.nodes[far], far_port, payload)

    def _deliver(self, node, port, payload):
        if node.broker and node.is_on:
            node.broker.hear_payload(port, payload)
            self.act(node)

    def set_carrier(self, part, *, up):
        (self.dark.discard if up else self.dark.add)(part)
        self._carriers_changed(part)

    def _carriers_changed(self, *parts):
        self.check()
        for name, own in self.network.parts_by_switch.items():
            if not own.isdisjoint(parts):
                self.later(self.chance.uniform(0, self._write_s), self._feel_carrier, self.nodes[name])

    def _feel_carrier(self, node):
        if node.broker:
            links = node.broker.ports.links.items()
            live = {port: own.link not in self.dark and self.nodes[own.far_switch].is_on for port, own in links}
            homes = node.broker.ports.home_by_name.items()
            node.broker.hear_carrier(live | {home.port_number: name not in self.dark for name, home in homes})
            self.act(node)

    # Switches.

    def set_power(self, name, *, on, keeps_rules=False):
        """A switch and its broker go off together. The switch may come back as it was, or empty."""
        node = self.nodes[name]
        node.is_on, node.broker = on, None
        if on and not keeps_rules:
            node.rules, node.holds, node.labels, node.removed = None, PortHolds(), set(), set()
        self._carriers_changed(*self.network.parts_by_switch[name])
        if on:
            self.start_broker(name)

    def _write(self, node, action, *arguments):
        delay_s = self.chance.expovariate(1 / self._write_s) if self._write_s else 0
        self.later(delay_s, self._while_alive, node, node.broker, action, node, *arguments)

    def _write_holds(self, node, holds):
        node.holds = holds
        self.check()
        self._write(node, self._confirm_holds, holds)

    def _confirm_holds(self, node, holds):
        node.is_writing_holds = False
        node.broker.confirm_holds(holds)

    def _carry_out(self, node, order):
        plan = self.compiled[order.plan.name]
        wanted = self.compiled[order.overlay.name] if order.overlay else plan
        if order.step == "read":
            if not node.rules:
                ports = frozenset(node.broker.ports.links)
                node.rules, node.is_demoting, node.holds = plan, True, PortHolds(ports, ports)
            is_installed, state = node.rules is plan and not node.is_demoting, node.state
            node.broker.found(order, Reading(node.holds, is_installed, lambda other: other == state))
            return
        if order.step == "add":
            node.labels |= {plan.name, wanted.name}
            node.removed -= node.labels
        elif order.step == "tidy":
            node.removed |= node.labels - {plan.name, wanted.name}
            node.labels -= node.removed
        elif order.step == "renew" and not node.is_demoting:
            node.is_demoting = True
            self._write(node, self._carry_out, order)
            return
        else:
            is_plans = order.state.table < len(plan.plan.down_by_table)
            node.rules, node.state, node.is_demoting = plan if is_plans else wanted, order.state, False
        self.check()
        self._write(node, lambda _: node.broker.confirm(order))

    def offer_overlay(self, names, compiled, down):
        self.compiled[compiled.name] = compiled
        for name in names:
            self.brokers[name].offer(HeldOverlay(compiled.name, down, compiled.goals[name]), self.now)
            self.act(self.nodes[name])

    def check(self):
        """Raise UnsafeError if reserved traffic can exceed a link, or a packet meet a label that was taken away."""
        load = defaultdict(Counter)
        for node in (each for each in self.nodes.values() if each.is_on and each.rules and each.labels):
            sent = node.rules.sent(node.name, SwitchState() if node.is_demoting else node.state)
            for ingress, tunnel, bps in (each for each in sent if each[0].home.name not in self.dark):
                for hop in self._reserved_hops(node, tunnel):
                    load[hop][node.name, ingress.id, ingress.bandwidth_bps] += 0 if node.is_demoting else bps
        for hop, own in load.items():
            total = sum(min(bps, bandwidth_bps) for (*_, bandwidth_bps), bps in own.items())
            if total > self._capacity[hop] * (1 + 1e-6):
                raise UnsafeError(
                    f"at {self.now:.2f} s, {total:g} of {self._capacity[hop]:g} bps are reserved on {hop}"
                )

    def _reserved_hops(self, sender, tunnel):
        is_reserved = True
        for hop, name in zip(tunnel.hops, tunnel.sites[1:], strict=True):
            if not self._works(*hop):
                return
            if is_reserved:
                yield hop
            node, port = self.nodes[name], self.network.link_by_name[hop.link].port_at(name).number
            if port in node.holds.closed or not node.labels:
                return
            if sender.rules.name in node.removed:
                raise UnsafeError(f"at {self.now:.2f} s, {name} gets labels of {sender.rules.name} from {sender.name}")
            is_reserved &= port not in node.holds.held
