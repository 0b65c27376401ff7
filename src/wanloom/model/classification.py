"""Each packet belongs to at most one pair: find matches that overlap, and assign those that were left out."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TypeVar

from wanloom.errors import MAX_PROBLEMS, InputError, Problem, quote
from wanloom.model.assignment import complete_network
from wanloom.model.demand import Demand, Pair
from wanloom.model.match import TCP, UDP, Alternative, Prefix, format_match, parse_prefix, prefixes_overlap
from wanloom.model.network import Attachment, Network
from wanloom.model.plan import Plan
from wanloom.model.validation import demand_problems, network_problems

D = TypeVar("D", bound=Demand)
Position = tuple[int, int]
"""The index of a demand, and of a pair in it."""
Match = list[Alternative]

_SLICE_BITS = 8
# Where other matches leave a pair no destination of its own, one of these sets it apart.
_QUALIFIERS = (
    Alternative(),
    *(Alternative(dscp=dscp) for dscp in range(64)),
    *(Alternative(proto=proto) for proto in (UDP, TCP)),
    *(Alternative(proto=proto, dport=port) for proto in (UDP, TCP) for port in range(49152, 49216)),
)


def complete_input(
    network: Network, demands: Sequence[D], earlier: Plan | None = None
) -> tuple[Network, tuple[D, ...]]:
    """Validate both, and fill in all that was left out: where it can, as the `earlier` plan did. Raises InputError."""
    if problems := network_problems(network) or demand_problems(network, demands):
        raise InputError(*problems)
    network = complete_network(network, demands, earlier.network if earlier else None)
    return network, complete_demands(network, demands, earlier)


def complete_demands(network: Network, demands: Sequence[D], earlier: Plan | None = None) -> tuple[D, ...]:
    """For valid demands on a complete network."""
    pairs = {
        (index, position): _attach(network, pair)
        for index, demand in enumerate(demands)
        for position, pair in enumerate(demand.pairs)
    }
    if problems := list(overlap_problems(demands, pairs)):
        raise InputError(*problems)
    kept = _earlier_matches(demands, pairs, earlier) if earlier else {}
    for positions in _by_source(pairs).values():
        _assign_matches(network, demands, pairs, positions, kept)
    return tuple(
        demand.model_copy(update={"pairs": tuple(pairs[index, position] for position in range(len(demand.pairs)))})
        for index, demand in enumerate(demands)
    )


def _earlier_matches(demands: Sequence[Demand], pairs: Mapping[Position, Pair], earlier: Plan) -> dict[Position, Match]:
    """What was assigned to pairs of admitted demands that still join the same attachments."""
    old_by_id, kept = {demand.id: demand for demand in earlier.demands if demand.admitted}, {}
    attachments = attrgetter("src_attachment", "dst_attachment")
    for index, demand in enumerate(demands):
        for position, origin in enumerate(demand.origins_in(old_by_id[demand.id]) if demand.id in old_by_id else ()):
            old = None if origin is None else old_by_id[demand.id].pairs[origin]
            if old and "match" in old.assigned and attachments(old) == attachments(pairs[index, position]):
                kept[index, position] = list(old.alternatives)
    return kept


def overlap_problems(demands: Sequence[Demand], pairs: Mapping[Position, Pair]) -> Iterator[Problem]:
    """One problem for each pair that could claim a packet of an earlier pair at the same time."""
    for positions in _by_source(pairs).values():
        claims = [(position, each) for position in positions for each in pairs[position].alternatives]
        clashes = {}
        for a, b in _overlapping(claims):
            if demands[a[0][0]].window.overlaps(demands[b[0][0]].window):
                clashes[max(a[0], b[0])] = sorted((a, b), key=lambda claim: claim[0])
            if len(clashes) == MAX_PROBLEMS:
                break
        for later, ((earlier, theirs), (_, ours)) in sorted(clashes.items()):
            message = (
                f"demand {quote(demands[later[0]].id)} ({ours}) and demand {quote(demands[earlier[0]].id)} ({theirs}) "
                f"could claim the same packet at {quote(pairs[later].src)}; narrow one of the matches"
            )
            yield Problem("overlapping-match", message, (later[0], "pairs", later[1]))


def _overlapping(
    claims: list[tuple[Position, Alternative]],
) -> Iterator[tuple[tuple[Position, Alternative], tuple[Position, Alternative]]]:
    """A sweep over destinations, so that thousands of disjoint prefixes aren't all compared with each other."""

    def start(claim: tuple[Position, Alternative]) -> tuple[int, int, int]:
        dst = claim[1].dst
        return (dst.version, int(dst.network_address), dst.prefixlen) if dst else (0, 0, 0)

    enclosing: list[tuple[Position, Alternative]] = []
    for claim in sorted(claims, key=start):
        dst = claim[1].dst
        while enclosing and dst and (outer := enclosing[-1][1].dst) and not prefixes_overlap(outer, dst):
            enclosing.pop()
        yield from ((other, claim) for other in enclosing if other[0] != claim[0] and other[1].overlaps(claim[1]))
        enclosing.append(claim)


def _by_source(pairs: Mapping[Position, Pair]) -> dict[tuple[str, str | None], list[Position]]:
    groups = defaultdict(list)
    for position, pair in pairs.items():
        groups[pair.src, pair.src_attachment].append(position)
    return groups


def _attach(network: Network, pair: Pair) -> Pair:
    """Name both attachments, and keep a match with no `dst` to the prefixes declared behind the far one."""
    near = network.site_by_name[pair.src].attachment(pair.src_attachment)
    far = network.site_by_name[pair.dst].attachment(pair.dst_attachment)
    narrowed = [each for alternative in pair.alternatives for each in _towards(alternative, far)]
    match = format_match(narrowed) or None
    return pair.model_copy(update={"src_attachment": near.name, "dst_attachment": far.name, "match": match})


def _towards(alternative: Alternative, far: Attachment) -> list[Alternative]:
    if alternative.dst or "prefixes" in far.assigned:
        return [alternative]
    prefixes = [prefix for prefix in map(parse_prefix, far.prefixes) if prefix.version in alternative.families]
    return [replace(alternative, dst=prefix) for prefix in prefixes] or [alternative]


def _assign_matches(
    network: Network,
    demands: Sequence[Demand],
    pairs: dict[Position, Pair],
    positions: list[Position],
    kept: Mapping[Position, Match],
) -> None:
    """The pairs from one attachment that have no match share what is unclaimed of their destination's prefixes."""
    given = [alternative for position in positions for alternative in pairs[position].alternatives]
    claimed, waiting_by_destination = list(given), defaultdict(list)
    for position in positions:
        if not (pair := pairs[position]).match:
            waiting_by_destination[pair.dst, pair.dst_attachment].append(position)
    for (site, attachment), waiting in waiting_by_destination.items():
        far = network.site_by_name[site].attachment(attachment)
        prefixes = [parse_prefix(text) for text in far.prefixes]
        # The prefixes that wanloom assigns overlap no others, so only given matches can be in them.
        others = given if "prefixes" in far.assigned else claimed
        rivals = [each for each in others if not each.dst or any(prefixes_overlap(each.dst, p) for p in prefixes)]
        staying = {each: kept[each] for each in waiting if each in kept and _is_clear(kept[each], prefixes, rivals)}
        matches = _shared_out(waiting, staying, far, rivals)
        if len(matches) < len(waiting):  # Those that had a match must give up some of it.
            matches = _shared_out(waiting, {}, far, rivals)
        for position in waiting:
            if position not in matches:
                cause = f"has no match, and others claim all packets to {quote(site)}; give it one"
                place = (position[0], "pairs", position[1])
                raise InputError(
                    Problem("overlapping-match", f"demand {quote(demands[position[0]].id)} {cause}", place)
                )
            update = {"match": format_match(matches[position]), "assigned": (*pairs[position].assigned, "match")}
            pairs[position] = pairs[position].model_copy(update=update)
            claimed += matches[position]


def _is_clear(match: Match, prefixes: list[Prefix], rivals: list[Alternative]) -> bool:
    def is_inside(block: Prefix | None) -> bool:
        return any(block and prefixes_overlap(block, each) and block.prefixlen >= each.prefixlen for each in prefixes)

    return all(is_inside(each.dst) and not any(map(each.overlaps, rivals)) for each in match)


def _shared_out(
    waiting: list[Position], staying: Mapping[Position, Match], far: Attachment, rivals: list[Alternative]
) -> dict[Position, Match]:
    """Matches for as many of the waiting pairs as there is room for."""
    others = [position for position in waiting if position not in staying]
    prefixes = [parse_prefix(text) for text in far.prefixes]
    rivals = [*rivals, *itertools.chain(*staying.values())]
    matches = (
        list(itertools.islice(_free_slices(prefixes[0], rivals, len(waiting)), len(others)))
        if "prefixes" in far.assigned
        else []
    )
    if missing := len(others) - len(matches):
        matches += itertools.islice(_free_matches(prefixes, [*rivals, *itertools.chain(*matches)], missing), missing)
    return {**staying, **dict(zip(others, matches, strict=False))}


def _free_slices(prefix: Prefix, rivals: list[Alternative], wanted: int) -> Iterator[Match]:
    """Small blocks of a prefix that wanloom made up, so that pairs which come later find room beside them."""
    length = min(prefix.prefixlen + max(_SLICE_BITS, wanted.bit_length() + 1), prefix.max_prefixlen)
    for block in _without(prefix, [rival.dst for rival in rivals]):
        if block.prefixlen <= length:
            yield from ([Alternative(dst=each)] for each in block.subnets(new_prefix=length))


def _free_matches(prefixes: list[Prefix], rivals: list[Alternative], wanted: int) -> Iterator[Match]:
    """Matches inside `prefixes` that overlap neither a rival nor each other."""
    rivals = list(rivals)
    for qualifier in _QUALIFIERS:
        free = [
            block
            for prefix in prefixes
            for block in _without(prefix, [r.dst for r in rivals if r.overlaps(replace(qualifier, dst=prefix))])
        ]
        roomiest = max((block.max_prefixlen - block.prefixlen for block in free), default=-1)
        if roomiest < 0:
            continue
        extra_bits = min((wanted - 1).bit_length(), roomiest)
        slices = [block.subnets(extra_bits) for block in free if block.max_prefixlen - block.prefixlen >= extra_bits]
        for blocks in zip(*slices, strict=True):
            match = [replace(qualifier, dst=block) for block in blocks]
            rivals += match
            yield match


def _without(prefix: Prefix, holes: Iterable[Prefix | None]) -> Iterator[Prefix]:
    """The largest blocks of `prefix` that touch no hole. None is a hole that covers everything."""
    touching = [hole for hole in holes if hole is None or prefixes_overlap(hole, prefix)]
    if not touching:
        yield prefix
    elif all(hole and hole.prefixlen > prefix.prefixlen for hole in touching):
        for half in prefix.subnets():
            yield from _without(half, touching)
