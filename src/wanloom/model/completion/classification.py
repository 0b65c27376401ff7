"""Packet classification: check the matches that were given, and assign those that were left out.

Each packet belongs to at most one pair. `precedence.py` says which.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import ip_address
from operator import attrgetter
from typing import TypeVar

from wanloom.errors import InputError, Problem, quote
from wanloom.model.checks.validation import demand_problems, network_problems, size_problems
from wanloom.model.completion.assignment import complete_network
from wanloom.model.completion.overlaps import Claim, PrefixIndex, blocks_without, overlapping_groups
from wanloom.model.completion.precedence import Position, by_source, overlap_problems
from wanloom.model.demand import Demand, Pair
from wanloom.model.match import TCP, UDP, Alternative, Prefix, format_match, one_port, parse_prefix
from wanloom.model.network import Network
from wanloom.model.packet_sets import is_covered
from wanloom.model.plan import Plan
from wanloom.model.sites import Attachment

D = TypeVar("D", bound=Demand)
Match = list[Alternative]

_SLICE_BITS = 8
# Where pairs with no match outnumber the free addresses, one of these sets it apart.
_QUALIFIERS = (
    Alternative(),
    *(Alternative(dscp=dscp) for dscp in range(64)),
    *(Alternative(proto=proto) for proto in (UDP, TCP)),
    *(Alternative(proto=proto, dport=one_port(port)) for proto in (UDP, TCP) for port in range(49152, 49216)),
)


def complete_input(
    network: Network, demands: Sequence[D], earlier: Plan | None = None, ids: Collection[str] | None = None
) -> tuple[Network, tuple[D, ...]]:
    """Validate a network and its demands, and fill in all that was left out.

    Where it can, it assigns what the `earlier` plan did. `ids` are as for `demand_problems`. Raises InputError.
    """
    if (
        problems := network_problems(network)
        or demand_problems(network, demands, ids)
        or size_problems(network, demands)
    ):
        raise InputError(*problems)
    network = complete_network(network, demands, earlier.network if earlier else None)
    return network, complete_demands(network, demands, earlier)


def complete_demands(network: Network, demands: Sequence[D], earlier: Plan | None = None) -> tuple[D, ...]:
    """The demands with their attachments and matches assigned. It needs valid demands and a complete network."""
    pairs = {
        (index, position): attached(network, pair)
        for index, demand in enumerate(demands)
        for position, pair in enumerate(demand.pairs)
    }
    if problems := list(overlap_problems(demands, pairs)) or list(_unreachable(network, demands, pairs)):
        raise InputError(*problems)
    kept = _earlier_matches(demands, pairs, earlier) if earlier else {}
    for positions in by_source(pairs).values():
        if _assign_matches(network, demands, pairs, positions, kept) and (
            problems := list(overlap_problems(demands, {position: pairs[position] for position in positions}))
        ):
            raise InputError(*problems)
    return tuple(
        demand.model_copy(update={"pairs": tuple(pairs[index, position] for position in range(len(demand.pairs)))})
        for index, demand in enumerate(demands)
    )


def narrowed_matches(network: Network, demands: Sequence[Demand]) -> list[tuple[str, str, str]]:
    """Of complete demands, the assigned matches that have a qualifier which a fresh assignment would leave out.

    Each is a demand's id, its match, and the wider one.
    """
    if all(map(_is_by_address, (a for d in demands for p in d.pairs if not p.given_match for a in p.alternatives))):
        return []
    fresh = complete_demands(network, [demand.asked() for demand in demands])
    return [
        (demand.id, str(kept.match), str(wider.match))
        for demand, other in zip(demands, fresh, strict=True)
        for kept, wider in zip(demand.pairs, other.pairs, strict=True)
        if all(map(_is_by_address, wider.alternatives)) and not all(map(_is_by_address, kept.alternatives))
    ]


def _earlier_matches(demands: Sequence[Demand], pairs: Mapping[Position, Pair], earlier: Plan) -> dict[Position, Match]:
    """The matches that were assigned to pairs of admitted demands that still join the same attachments."""
    old_by_id, kept = {demand.id: demand for demand in earlier.demands if demand.admitted}, {}
    attachments = attrgetter("src_attachment", "dst_attachment")
    for index, demand in enumerate(demands):
        for position, origin in enumerate(demand.origins_in(old_by_id[demand.id]) if demand.id in old_by_id else ()):
            old = None if origin is None else old_by_id[demand.id].pairs[origin]
            if old and "match" in old.assigned and attachments(old) == attachments(pairs[index, position]):
                kept[index, position] = list(old.alternatives)
    return kept


def _unreachable(network: Network, demands: Sequence[Demand], pairs: Mapping[Position, Pair]) -> Iterator[Problem]:
    """The matches with a destination to which the far gateway could not deliver."""
    for position, pair in pairs.items():
        homes = network.homes(pair.dst, pair.dst_attachment).by_switch.values()
        if not any(home.address for home in homes):
            continue
        far = network.site_by_name[pair.dst].attachment(pair.dst_attachment)
        behind = [form for text in far.prefixes for form in Alternative(dst=parse_prefix(text)).exact_forms()]
        routed = set.intersection(*({ip_address(text).version for text in home.next_hop} for home in homes))
        for family, form in pair.exact_forms:
            if family not in routed and not is_covered([(family, form)], behind):
                message = (
                    f"demand {quote(demands[position[0]].id)} ({form.of_family(family)}) leads outside the prefixes of "
                    f"{quote(pair.dst)}, whose gateway has no IPv{family} next_hop; narrow the match, or give it one"
                )
                yield Problem("bad-pair", message, (position[0], "pairs", position[1]))
                break


def attached(network: Network, pair: Pair) -> Pair:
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
) -> bool:
    """Assign matches to the pairs from one attachment that have none. Tells whether any may yield to a given one.

    They share the addresses of their destination that no match takes whole.
    """
    waiting_by_destination = defaultdict(list)
    for position in positions:
        if not (pair := pairs[position]).match:
            waiting_by_destination[pair.dst, pair.dst_attachment].append(position)
    if not waiting_by_destination:
        return False
    stated = [each for position in positions for each in pairs[position].alternatives]
    given, assigned = _indexed([filter(_is_by_address, stated)]), _indexed([])
    narrower = _indexed([itertools.filterfalse(_is_by_address, stated)])
    for (site, attachment), waiting in waiting_by_destination.items():
        far = network.site_by_name[site].attachment(attachment)
        # The prefixes that wanloom assigns overlap no others, so only given matches can be in them.
        is_made_up = "prefixes" in far.assigned
        room = _Addresses(
            list(map(parse_prefix, far.prefixes)), (given,) if is_made_up else (given, assigned), narrower
        )
        staying = room.still_clear({each: kept[each] for each in waiting if each in kept})
        matches = _shared_out(waiting, staying, room, is_made_up)
        if len(matches) < len(waiting) and staying:  # Those that had a match must give up some of it.
            matches = _shared_out(waiting, {}, room, is_made_up)
        if len(matches) < len(waiting) and (is_made_up or room.has_narrower):  # None can have an address to itself.
            matches = dict(zip(waiting, room.free_matches(len(waiting), _QUALIFIERS[1:]), strict=False))
        for position in waiting:
            if position not in matches:
                cause = f"has no match, and others claim all packets to {quote(site)}; give it one"
                place = (position[0], "pairs", position[1])
                raise InputError(
                    Problem("overlapping-match", f"demand {quote(demands[position[0]].id)} {cause}", place)
                )
            update = {"match": format_match(matches[position]), "assigned": (*pairs[position].assigned, "match")}
            pairs[position] = pairs[position].model_copy(update=update)
        assigned.add((each.dst, each) for match in matches.values() for each in match)
    return not all(map(_is_by_address, stated))


def _is_by_address(alternative: Alternative) -> bool:
    """Whether it takes every packet to its destination."""
    return alternative == Alternative(dst=alternative.dst)


def _indexed(matches: Iterable[Iterable[Alternative]]) -> PrefixIndex[Alternative]:
    return PrefixIndex((each.dst, each) for match in matches for each in match)


def _shared_out(
    waiting: list[Position], staying: Mapping[Position, Match], room: "_Addresses", is_made_up: bool
) -> dict[Position, Match]:
    """Matches for as many of the waiting pairs as there is room for."""
    others, room = [position for position in waiting if position not in staying], room.without(staying.values())
    matches = list(itertools.islice(room.free_slices(len(waiting)), len(others))) if is_made_up else []
    if missing := len(others) - len(matches):
        matches += itertools.islice(room.without(matches).free_matches(missing, _QUALIFIERS), missing)
    return {**staying, **dict(zip(others, matches, strict=False))}


@dataclass(frozen=True)
class _Addresses:
    """The prefixes behind an attachment, and the matches from one source that may already claim some of them.

    The `narrower` ones take only some packets to their addresses, so a match by address alone may lie around them.
    """

    prefixes: list[Prefix]
    rivals: tuple[PrefixIndex[Alternative], ...]
    narrower: PrefixIndex[Alternative]

    def without(self, matches: Iterable[Match]) -> "_Addresses":
        return replace(self, rivals=(*self.rivals, _indexed(matches)))

    @property
    def has_narrower(self) -> bool:
        return any(each for prefix in self.prefixes for each in self.narrower.overlapping(prefix))

    def _rivals_in(self, prefix: Prefix) -> Iterator[Alternative]:
        return itertools.chain.from_iterable(each.overlapping(prefix) for each in self.rivals)

    def _narrower_in(self, packets: Alternative) -> Iterator[Alternative]:
        """The narrower matches that could leave one with a qualifier no packet."""
        is_qualified = not _is_by_address(packets)
        return filter(packets.overlaps, self.narrower.overlapping(packets.dst) if packets.dst and is_qualified else ())

    def still_clear(self, matches: Mapping[Position, Match]) -> dict[Position, Match]:
        """The matches that lie inside the prefixes, and overlap no rival."""
        if not matches:
            return {}
        lengths = PrefixIndex((prefix, prefix.prefixlen) for prefix in self.prefixes)

        def is_inside(block: Prefix | None) -> bool:
            return block is not None and any(length <= block.prefixlen for length in lengths.overlapping(block))

        ours: list[Claim[Position | None]] = [(key, each) for key, match in matches.items() for each in match]
        theirs: list[Claim[Position | None]] = [(None, each) for p in self.prefixes for each in self._rivals_in(p)]
        lost = {position for group, _ in overlapping_groups(ours, theirs) for position, _ in group}
        lost.update(position for position, each in ours if not is_inside(each.dst) or any(self._narrower_in(each)))
        return {position: match for position, match in matches.items() if position not in lost}

    def free_slices(self, wanted: int) -> Iterator[Match]:
        """Small blocks of a prefix that wanloom made up, so that pairs which come later find room beside them."""
        prefix = self.prefixes[0]
        length = min(prefix.prefixlen + max(_SLICE_BITS, wanted.bit_length() + 1), prefix.max_prefixlen)
        for block in blocks_without(prefix, (rival.dst for rival in self._rivals_in(prefix))):
            if block.prefixlen <= length:
                yield from ([Alternative(dst=each)] for each in block.subnets(new_prefix=length))

    def free_matches(self, wanted: int, qualifiers: Sequence[Alternative]) -> Iterator[Match]:
        """Matches inside the prefixes that overlap neither a rival nor each other."""
        room = self
        for qualifier in qualifiers:
            free = [block for prefix in self.prefixes for block in room._free_for(replace(qualifier, dst=prefix))]
            roomiest = max((block.max_prefixlen - block.prefixlen for block in free), default=-1)
            matches = []
            if roomiest >= 0:
                bits = min((wanted - 1).bit_length(), roomiest)
                slices = [block.subnets(bits) for block in free if block.max_prefixlen - block.prefixlen >= bits]
                for blocks in zip(*slices, strict=True):
                    matches.append([replace(qualifier, dst=block) for block in blocks])
                    yield matches[-1]
                room = room.without(matches)
            if qualifier == _QUALIFIERS[0] and room._is_full():
                return

    def _free_for(self, packets: Alternative) -> Iterator[Prefix]:
        assert packets.dst is not None
        rivals = itertools.chain(filter(packets.overlaps, self._rivals_in(packets.dst)), self._narrower_in(packets))
        return blocks_without(packets.dst, (each.dst for each in rivals))

    def _is_full(self) -> bool:
        """Whether matches on the destination alone claim every address, so that no qualifier can help."""
        return not any(
            True
            for prefix in self.prefixes
            for _ in blocks_without(prefix, (r.dst for r in self._rivals_in(prefix) if _is_by_address(r)))
        )
