"""`wanloom limit`: a host tells the service what it wants to send, and keeps to the part that it is given."""

import contextlib
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

from wanloom.errors import InputError, Problem, WanloomError, quote
from wanloom.model.quantities import MAX_BPS, format_bandwidth
from wanloom.service.host.client import Client, path_of
from wanloom.service.host.shaping import Marking, Shaper

log = logging.getLogger("wanloom")
TIMEOUT_S = 1
_NEARLY = 0.85
"""The share of its rate at which a sender may want more. TCP won't show that by sending more."""


@dataclass
class _LimitedPair:
    demand: str
    index: int
    rate_bps: float = 0
    guaranteed_bps: float = 0
    offered_bytes: int = 0
    wanted_bps: float = 0
    burst_s: float | None = None


def limit(client: Client, host: str, interface: str, demands: Sequence[str], site: str | None) -> None:
    """Hold this host to its share of each pair's rate. When the process is told to end, the limits are lifted."""
    pairs = [pair for name in dict.fromkeys(demands) for pair in _own_pairs(client, name, site)]
    path, shaper = path_of("hosts", host), Shaper(interface)
    try:
        _follow(client, path, pairs, shaper)
    finally:
        shaper.close()
        with contextlib.suppress(WanloomError):
            client.call("DELETE", path)


def _own_pairs(client: Client, name: str, site: str | None) -> list[_LimitedPair]:
    answer = client.call("GET", path_of("demands", name))
    try:
        sources = [pair["src"] for pair in answer["pairs"]]
    except (LookupError, TypeError):
        raise InputError(Problem("bad-value", "--service: what answers there is no wanloom service")) from None
    if site not in sources and (site or len(set(sources)) > 1):
        starts = " and ".join(map(quote, dict.fromkeys(sources)))
        raise InputError(Problem("bad-value", f"demand {quote(name)} starts at {starts}; name this host's with --site"))
    return [_LimitedPair(name, index) for index, source in enumerate(sources) if site in (None, source)]


def _follow(client: Client, path: str, pairs: Sequence[_LimitedPair], shaper: Shaper) -> None:
    counted_at, lease_ends, every_s, is_lost = time.monotonic(), 0.0, 1.0, False
    while True:
        counts, now = shaper.offered_bytes(), time.monotonic()
        for number, pair in enumerate(pairs):
            sent_bps = 8 * max(0, counts.get(number, 0) - pair.offered_bytes) / (now - counted_at)
            pair.wanted_bps = MAX_BPS if sent_bps and sent_bps >= _NEARLY * pair.rate_bps else sent_bps / _NEARLY**2
            pair.offered_bytes = counts.get(number, 0)
        counted_at = now
        report = [
            {"demand": p.demand, "pair": p.index, "demand_bps": p.wanted_bps, "applied_bps": p.rate_bps} for p in pairs
        ]
        try:
            answer = client.call("PUT", path, {"pairs": report})
        except WanloomError as error:
            if time.monotonic() + every_s >= lease_ends and not is_lost:
                log.warning("Lost the service, so only the guaranteed rates are kept: %s", error)
                is_lost = True
                _apply(pairs, [pair.guaranteed_bps for pair in pairs], shaper)
        else:
            every_s, lease_ends, is_lost = answer["report_s"], now + answer["lease_s"], False
            for pair, part in zip(pairs, answer["pairs"], strict=True):
                pair.guaranteed_bps, pair.burst_s = part["guaranteed_bps"], part.get("burst_s")
            _apply(pairs, [part["rate_bps"] for part in answer["pairs"]], shaper)
            shaper.set_markings([Marking(p["match"], p["dscp"], p.get("narrower", ())) for p in answer["pairs"]])
        time.sleep(max(0, now + every_s - time.monotonic()))


def _apply(pairs: Sequence[_LimitedPair], rates: Sequence[float], shaper: Shaper) -> None:
    for number, (pair, bps) in enumerate(zip(pairs, rates, strict=True)):
        shaper.set_rate(number, bps, pair.burst_s)
        if abs(bps - pair.rate_bps) > 0.05 * pair.rate_bps:
            log.info("Demand %s pair %d: %s", quote(pair.demand), pair.index, format_bandwidth(round(bps, -3)))
        pair.rate_bps = bps
