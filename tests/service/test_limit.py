"""Hosts that share a pair."""

import contextlib
import os
import random
import socket
import threading
import time
from collections import Counter

import pytest

from tests.operating import eventually
from tests.serving import TOKEN, TRIANGLE, Service, require_program
from tests.support import WANLOOM
from wanloom.bmv2_testbed.live.sandbox import Sandbox
from wanloom.model.plan import PairKey
from wanloom.service.host.client import Client
from wanloom.service.host.shaping import Marking, Shaper
from wanloom.service.leader import host_rates
from wanloom.service.leader.host_rates import HostRates, Rate, fair_parts

KEY = PairKey("d", 0)
IP_RECVTOS = 13


def test_parts_are_max_min_fair_and_what_is_left_is_shared():
    assert fair_parts(12, {"a": 100, "b": 2, "c": 7}) == {"b": 2, "c": 5, "a": 5}
    assert fair_parts(12, {"a": 2, "b": 4}) == {"a": 5, "b": 7}


def test_hosts_never_have_more_than_the_pair_together_and_end_up_with_all_of_it(monkeypatch):
    now, chance = 0, random.Random(0)
    monkeypatch.setattr(host_rates.time, "monotonic", lambda: now)
    shared, applied = HostRates(), Counter()
    shared.set_rates({KEY: Rate(90, True)})
    for step in range(600):
        now, name = step / 10, "abc"[step % 3]
        part = shared.report(KEY, name, chance.choice([0, 10, 500]) if step < 580 else 500, applied[name])
        applied[name] = part.rate_bps if chance.random() < 0.8 or step >= 580 else applied[name]  # The answer is lost.
        assert applied.total() <= 90 + 1e-9
    assert applied == pytest.approx(dict.fromkeys("abc", 30))


def test_a_rate_that_falls_is_awaited_and_one_that_rises_comes_only_after_the_change(monkeypatch):
    monkeypatch.setattr(host_rates, "LEASE_S", 30)
    shared = HostRates()
    shared.set_rates({KEY: Rate(90, False)})
    assert shared.report(KEY, "a", 500, 90) == (90, 0)
    waiting = threading.Thread(target=shared.lower, args=[{KEY: Rate(40, False)}])
    waiting.start()
    assert eventually(lambda: shared.report(KEY, "a", 500, 90).rate_bps == 40)
    assert waiting.is_alive()
    shared.report(KEY, "a", 500, 40)
    waiting.join(10)
    assert not waiting.is_alive()
    shared._knows_all_at = 0
    shared.lower({KEY: Rate(70, False)})
    assert shared.report(KEY, "a", 500, 40).rate_bps == 40
    shared.set_rates({KEY: Rate(70, False)})
    assert shared.report(KEY, "a", 500, 40).rate_bps == 70


@pytest.mark.ovs
@pytest.mark.veth
@pytest.mark.server
def test_two_hosts_in_namespaces_share_their_pairs_and_keep_the_guaranteed_one_without_the_service(tmp_path):
    require_program("nft")
    (tmp_path / "network.yaml").write_text(TRIANGLE)
    environment = {**os.environ, "WANLOOM_TOKEN": TOKEN}
    port_by_demand, offered_bps = (
        {"gold": 5001, "bulk": 5002},
        {(1, "gold"): 6e6, (2, "gold"): 6e6, (1, "bulk"): 5e6, (2, "bulk"): 2e5},
    )
    with contextlib.ExitStack() as stack:
        far, *near = (Sandbox(stack, isolated=True) for _ in range(3))
        far.run(["ip", "-batch", "-"], "link set lo up\naddress add 10.2.0.1/32 dev lo\n")
        senders = {}
        for number, host in enumerate(near, 1):
            wire = f"link add h{number} up type veth peer name eth0 netns {host.path}\n"
            far.run(["ip", "-batch", "-"], f"{wire}address add 10.1.{number}.1/24 dev h{number}\n")
            host.run(
                ["ip", "-batch", "-"],
                f"address add 10.1.{number}.2/24 dev eth0\nlink set eth0 up\nroute add default via 10.1.{number}.1\n",
            )
            for name in port_by_demand:
                senders[number, name] = stack.enter_context(host.call(lambda: socket.socket(type=socket.SOCK_DGRAM)))
        receivers = {
            name: stack.enter_context(far.call(lambda: socket.socket(type=socket.SOCK_DGRAM)))
            for name in port_by_demand
        }
        for name, receiver in receivers.items():
            receiver.setsockopt(socket.IPPROTO_IP, IP_RECVTOS, 1)
            receiver.bind(("10.2.0.1", port_by_demand[name]))
        command = [*WANLOOM, "serve", tmp_path / "network.yaml", "--state", tmp_path / "state", "--host", "10.2.0.1"]
        service = far.start(command, tmp_path / "service.log", environment)
        assert eventually(lambda: "Serving" in (tmp_path / "service.log").read_text())
        client = Client(["http://10.2.0.1:8080"], TOKEN, None)
        for name, rate, more in (("gold", "4 Mbps", {"availability": "99%"}), ("bulk", "3 Mbps", {"class": "elastic"})):
            body = {
                "id": name,
                "src": "A",
                "dst": "B",
                "bandwidth": rate,
                "match": f"proto=udp dport={port_by_demand[name]}",
            }
            far.call(lambda own=body | more: client.call("POST", "/v1/demands", own))
        for number, host in enumerate(near, 1):
            options = ["--service", "http://10.2.0.1:8080", "--interface", "eth0", "--name", f"host{number}"]
            limiter = host.start([*WANLOOM, "limit", "gold", "bulk", *options], tmp_path / f"{number}.log", environment)

        def measure(seconds=1):
            """Mbps by (host, demand, DSCP)."""
            bits, sent, began = Counter(), Counter(), time.monotonic()
            while (elapsed := time.monotonic() - began) < seconds:
                for (number, name), bps in offered_bps.items():
                    while sent[number, name] < bps * elapsed:
                        sent[number, name] += 8000
                        with contextlib.suppress(BlockingIOError):
                            senders[number, name].sendto(
                                bytes(958), socket.MSG_DONTWAIT, ("10.2.0.1", port_by_demand[name])
                            )
                for name, receiver in receivers.items():
                    with contextlib.suppress(BlockingIOError):
                        while packet := receiver.recvmsg(2000, 64, socket.MSG_DONTWAIT):
                            bits[int(packet[3][0].split(".")[2]), name, packet[1][0][2][0] >> 2] += 8000
                time.sleep(0.002)
            return {key: count / seconds / 1e6 for key, count in bits.items() if count > 5e4}

        gold = {(1, "gold", 46): 2, (2, "gold", 46): 2}
        shared = pytest.approx(gold | {(1, "bulk", 18): 2.72, (2, "bulk", 18): 0.2}, rel=0.12)
        assert eventually(lambda: measure() == shared, 40), measure()
        service.kill()
        assert eventually(lambda: measure() == pytest.approx(gold, rel=0.12)), measure()
        limiter.terminate()
        limiter.wait(20)
        assert "htb" not in near[1].run(["tc", "qdisc", "show"])
        assert not near[1].run(["nft", "list", "tables"])


@pytest.mark.veth
@pytest.mark.server
def test_a_host_neither_limits_nor_marks_its_way_into_a_narrower_pair(tmp_path):
    require_program("nft")
    with Service(tmp_path) as service:
        for name, match in (("data", "proto=udp"), ("voice", "proto=udp dscp=46 or proto=udp dport=16384-20000")):
            assert service.ask(name, match=match).status_code == 201
        assert eventually(lambda: service.demand("voice")["pairs"][0]["match"])
        report = {"pairs": [{"demand": "data", "pair": 0, "demand_bps": 1, "applied_bps": 0}]}

        def part():
            return service.http.put("/v1/hosts/one", json=report).json().get("pairs", [{}])[0]

        assert eventually(lambda: part().get("narrower"))
        given = part()
    assert given["dscp"] == 0, "that of its class is the voice's"
    with contextlib.ExitStack() as stack:
        host = Sandbox(stack, isolated=True)
        lines = ["link add eth0 up type veth peer name far", "link set far up", "address add 10.2.0.9/16 dev eth0"]
        host.run(["ip", "-batch", "-"], "\n".join([*lines, "neigh add 10.2.0.1 lladdr 2:0:0:0:0:1 dev eth0", ""]))
        shaper = host.call(lambda: Shaper("eth0"))
        host.call(lambda: shaper.set_markings([Marking(given["match"], given["dscp"], given["narrower"])]))
        with host.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as sender:
            for port, dscp in ((16383, 0), (16384, 0), (20000, 0), (20001, 0), (53, 46), (53, 10)):
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
                sender.sendto(bytes(72), ("10.2.0.1", port))
        assert host.call(shaper.offered_bytes) == {0: 300}
