"""The service's figures in docs/performance.md."""

import asyncio
import contextlib
import json
import random
import re
import signal
import statistics
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.workloads import workload
from tests.operating import eventually
from tests.serving import TOKEN, Load, Service, etcd
from tests.support import SHARED, needs_shared

pytestmark = needs_shared
HEADERS = f"Host: x\r\nAuthorization: Bearer {TOKEN}\r\n"


def on_b4(folder, *options, **more):
    return Service(folder, *options, network=(SHARED / "workloads/b4/network.yaml").read_text(), **more)


def requests(held, most):
    """b4's demands over and over, under new ids. Once `most` are in place, the oldest is released first."""
    demands = workload("b4")[1]
    for number in range(10**9):
        if len(held) >= most:
            yield "DELETE", f"/v1/demands/{held.popleft()}", None
        each = demands[number % len(demands)]
        terms = {"src": each.pairs[0].src, "dst": each.pairs[0].dst, "availability": each.required_availability}
        yield "POST", "/v1/demands", {"id": f"d{number}", "bandwidth": f"{each.bandwidth_bps:.0f} bps", **terms}


async def offer(service, coming, held, count, per_s):
    """Each request is timed from when it was due, so a stall counts against all that it delays."""
    idle, times_ms, statuses, port = [], [], Counter(), httpx.URL(service.url).port

    async def one(method, path, body, due):
        reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
        data = json.dumps(body) if body else ""
        writer.write(f"{method} {path} HTTP/1.1\r\n{HEADERS}Content-Length: {len(data)}\r\n\r\n{data}".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        await reader.readexactly(int((re.search(rb"content-length: (\d+)", head) or [0, 0])[1]))
        times_ms.append(1000 * (time.monotonic() - due))
        statuses[status := int(head[9:12])] += 1
        held.extend([body["id"]] if status == 201 else [])
        idle.insert(0, (reader, writer))

    due, chance, running = time.monotonic(), random.Random(0), set()
    for _ in range(count):
        if per_s:
            await asyncio.sleep((due := due + chance.expovariate(per_s)) - time.monotonic())
        elif len(running) >= 4:
            await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        running = {task for task in running if not task.done() or task.result()}
        running.add(asyncio.create_task(one(*next(coming), due)))
    await asyncio.gather(*running)
    assert statuses.keys() <= {201, 204, 409}
    return times_ms, statuses


@contextlib.contextmanager
def asking_for_the_plan(service, pause_s):
    """Gives a list that fills with the seconds that each GET /v1/plan takes."""
    times_s, done = [], threading.Event()

    def ask():
        with httpx.Client(headers={"Authorization": f"Bearer {TOKEN}"}, timeout=60) as client:
            while not done.wait(pause_s):
                times_s.append(client.get(f"{service.url}/v1/plan").raise_for_status().elapsed.total_seconds())

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        try:
            yield times_s
        finally:
            done.set()
        asking.result()


def test_two_hundred_requests_a_second(benchmark, tmp_path):
    with on_b4(tmp_path) as service:
        coming = requests(held := deque(), 750)
        asyncio.run(offer(service, coming, held, 1000, 0))
        service.plan()
        with asking_for_the_plan(service, 2) as plans_s:
            times_ms, statuses = benchmark.pedantic(
                lambda: asyncio.run(offer(service, coming, held, 6000, 200)), rounds=1
            )
        percentiles = statistics.quantiles(times_ms, n=100)
        print(f"\nmedian {percentiles[49]:.1f} ms, 99th percentile {percentiles[98]:.1f} ms; {dict(statuses)}")
        print(f"GET /v1/plan meanwhile: median {statistics.median(plans_s):.2f} s, at most {max(plans_s):.2f} s")


def test_memory_over_a_hundred_thousand_requests(benchmark, tmp_path):
    def resident_mb():
        return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) // 1024

    def run():
        return [asyncio.run(offer(service, coming, held, 10_000, 0)) and resident_mb() for _ in range(10)]

    with on_b4(tmp_path) as service:
        coming = requests(held := deque(), 500)
        print(f"\nMB after each 10,000: {benchmark.pedantic(run, rounds=1)}")


def load_on_b4():
    return Load(workload("b4")[0].site_by_name)


def test_fifty_kills_lose_nothing(benchmark, tmp_path):
    load, chance = load_on_b4(), random.Random(0)

    def run():
        for _ in range(50):
            with on_b4(tmp_path) as service:
                assert load.kept <= set(service.ids())
                with load.on(service, chance.randint(1, 30)):
                    service.kill()
        with on_b4(tmp_path) as service:
            load.require_kept_by(service)

    benchmark.pedantic(run, rounds=1)
    print(f"\n{len(load.kept)} demands kept, and {len(load.released)} stayed released")


def test_fifty_leaders_that_are_killed_or_paused_lose_nothing(benchmark, tmp_path):
    load, times_s = load_on_b4(), []

    def run():
        leader = on_b4(tmp_path, "--etcd", url, state="0").__enter__()
        assert eventually(leader.leads)
        try:
            for number in range(1, 51):
                previous, leader = leader, on_b4(tmp_path, "--etcd", url, state=str(number)).__enter__()
                with load.on(previous):
                    previous.process.send_signal(signal.SIGSTOP if number % 2 else signal.SIGKILL)
                    began = time.monotonic()
                    assert eventually(leader.leads)
                    times_s.append(time.monotonic() - began)
                    previous.process.send_signal(signal.SIGCONT)
                previous.__exit__()
                assert load.kept <= set(leader.ids())
            load.require_kept_by(leader)
        finally:
            previous.kill()
            leader.kill()

    with etcd(tmp_path) as url:
        benchmark.pedantic(run, rounds=1)
    print(f"\n{len(load.kept)} kept; a successor in {statistics.median(times_s):.1f} s, at most {max(times_s):.1f}")
