"""Offer each meter twice its rate, and see what gets through."""

from collections.abc import Iterator
from typing import NamedTuple

from wanloom.bmv2_testbed.drills.ground import Ground, links_of
from wanloom.bmv2_testbed.drills.results import MeterRate
from wanloom.bmv2_testbed.judge import Course
from wanloom.bmv2_testbed.live.traffic import Source
from wanloom.bmv2_testbed.packets import PROBE_BITS, encode
from wanloom.bmv2_testbed.probes import Probe
from wanloom.model.plan import PairKey
from wanloom.p4src.wire import MIN_BURST_BITS
from wanloom.progress import track

TOLERANCE = 0.05
LARGEST_FRAME = 1400
_PASSED_PER_S = 50  # Frames are sized for about this many to pass a meter.
_OFFERED_PER_S = 2500  # By all the meters that are measured at once.
_WARM_UP_S, _DURATION_S = 0.6, 2.0
_ROUNDING_BPS = 1000
_BLOCK, _BLOCKS = 4, 64


class _Job(NamedTuple):
    key: PairKey
    links: tuple[str, ...]
    rate_bps: float
    source: Source


def measure_meters(ground: Ground) -> None:
    batches: list[list[_Job]] = []
    for key, flows in ground.flows_by_course(ground.keys).items():
        for job in _jobs(ground, key, flows):
            fitting = (
                batch
                for batch in batches
                if sum(each.source.per_s for each in (*batch, job)) <= _OFFERED_PER_S
                and key not in (e.key for e in batch)
            )
            if batch := next(fitting, None):
                batch.append(job)
            else:
                batches.append([job])
    for batch in track(batches, "Measuring meters", ground.progress):
        for job in batch:
            _use_up_burst(ground, job.source)
        tallies = ground.traffic.offer([job.source for job in batch], _WARM_UP_S, _DURATION_S)
        for (key, links, rate_bps, source), tally in zip(batch, tallies, strict=True):
            frame_bps = 8 * source.size / _DURATION_S
            measured_bps = frame_bps * (tally.entered_reserved if links else tally.entered)
            tolerance_bps = TOLERANCE * rate_bps + 2 * frame_bps + _ROUNDING_BPS
            if frame_bps * tally.sent <= rate_bps + tolerance_bps:
                ground.skip(key, "the testbed could not offer clearly more than its meter's rate; try another scale")
                continue
            ok = abs(measured_bps - rate_bps) <= tolerance_bps
            ground.found.meters.append(MeterRate(*key, links, rate_bps, measured_bps, tolerance_bps, ok))


def _jobs(ground: Ground, key: PairKey, flows: dict[Course, Probe]) -> Iterator[_Job]:
    expected, scale = ground.judge.expect(key, ground.state), ground.found.scale
    if expected.may_be_lost:
        ground.skip(key, "the plan drops some of its traffic in this state")
        return
    # The pair's own meter is seen through the second ones, so the flows must come in the plan's proportions.
    shares = {probe: expected.share_by_course.get(course, 1) for course, probe in flows.items()}
    turns = sorted(((n + 0.5) / share, probe) for probe, share in shares.items() for n in range(round(share * _BLOCKS)))
    in_blocks = [probe for _, probe in turns for _ in range(_BLOCK)] or list(shares)
    yield _job(key, (), ground.plan.pair_by_key[key].bandwidth_bps / scale, in_blocks)
    for course, limits in expected.limits_by_course.items():
        if (limit := max(filter(None, limits), default=0)) and course in flows:
            yield _job(key, links_of(course), limit / scale, [flows[course]])
        elif limit:
            ground.skip(key, f"no flow was found that takes {', '.join(links_of(course))}")


def _job(key: PairKey, links: tuple[str, ...], rate_bps: float, probes: list[Probe]) -> _Job:
    size = int(min(max(rate_bps / _PASSED_PER_S, PROBE_BITS) / 8, LARGEST_FRAME))
    return _Job(key, links, rate_bps, Source(probes, size, 2 * rate_bps / 8 / size))


def _use_up_burst(ground: Ground, source: Source) -> None:
    """A slow meter's burst would outlast the warm-up. Large frames take most of it, and small ones the rest."""
    probe = source.probes[0]
    sizes = [LARGEST_FRAME] * (MIN_BURST_BITS // 8 // LARGEST_FRAME) + [source.size] * (
        LARGEST_FRAME // source.size + 1
    )
    for size in sizes:
        ground.wan.wires.send((probe.site, probe.port), encode(probe.packet, 0, size))
    ground.wan.catch_up()
