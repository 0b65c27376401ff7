"""Lines of flows.txt, groups.txt and meters.txt as values.

Only the part of OpenFlow that the model can vouch for is accepted. Anything else raises ValueError.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ovs.flow.kv import KVParser, ParseError
from ovs.flow.ofp import OFPFlow

from wanloom.errors import quote
from wanloom.model.match import ICMP, ICMP6, PROTOCOLS_WITH_PORTS, SCTP, TCP, UDP
from wanloom.p4src.wire import ETHERTYPE_MPLS, SLOTS

Action = tuple[Any, ...]
Match = dict[str, tuple[int, int]]

IPV4, IPV6 = 0x0800, 0x86DD
_DEFAULT_PRIORITY = 32768
_REGISTERS = {f"reg{number}": 32 for number in range(16)} | {"metadata": 64}
_WRITABLE = _REGISTERS | {"in_port": 16, "eth_src": 48, "eth_dst": 48, "vlan_vid": 13, "mpls_label": 20, "mpls_tc": 3}
_ADDRESSES = {"nw_src": 32, "nw_dst": 32, "ipv6_src": 128, "ipv6_dst": 128}
_MASKABLE = _REGISTERS | _ADDRESSES | {"vlan_tci": 16, "tp_src": 16, "tp_dst": 16}
_EXACT = {"in_port": 16, "nw_proto": 8, "ip_dscp": 6, "icmp_type": 8, "mpls_label": 20, "mpls_tc": 3, "mpls_bos": 1}
WIDTH_BY_FIELD = _MASKABLE | _EXACT | {"eth_type": 16}
_SHORTHANDS: dict[str, dict[str, int]] = {
    "ip": {"eth_type": IPV4},
    "ipv6": {"eth_type": IPV6},
    "mpls": {"eth_type": ETHERTYPE_MPLS},
    "arp": {"eth_type": 0x0806},
    **{
        name + suffix: {"eth_type": kind, "nw_proto": ICMP6 if (name, suffix) == ("icmp", "6") else proto}
        for name, proto in (("tcp", TCP), ("udp", UDP), ("sctp", SCTP), ("icmp", ICMP))
        for suffix, kind in (("", IPV4), ("6", IPV6))
    },
}
_PREREQUISITES: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys(("nw_src", "nw_dst"), ("eth_type", (IPV4,))),
    **dict.fromkeys(("ipv6_src", "ipv6_dst"), ("eth_type", (IPV6,))),
    **dict.fromkeys(("nw_proto", "ip_dscp", "dec_ttl"), ("eth_type", (IPV4, IPV6))),
    **dict.fromkeys(("mpls_label", "mpls_tc", "mpls_bos"), ("eth_type", (ETHERTYPE_MPLS,))),
    **dict.fromkeys(("dec_mpls_ttl", "set_mpls_ttl", "pop_mpls"), ("eth_type", (ETHERTYPE_MPLS,))),
    **dict.fromkeys(("tp_src", "tp_dst"), ("nw_proto", PROTOCOLS_WITH_PORTS)),
    "icmp_type": ("nw_proto", (ICMP, ICMP6)),
}
_FLAG_ACTIONS = ("pop_vlan", "dec_ttl", "dec_mpls_ttl", "pop_queue")
_NUMBER_ACTIONS = ("meter", "group", "goto_table", "set_queue", "set_mpls_ttl", "push_mpls", "pop_mpls", "push_vlan")
_SET_ORDER = (
    "pop_vlan",
    "pop_mpls",
    "push_mpls",
    "push_vlan",
    "dec_ttl",
    "dec_mpls_ttl",
    "set_mpls_ttl",
    "set",
    "set_queue",
)
_TERM = re.compile(r"(?:[^,\s(]|\([^)]*\))+")


@dataclass(frozen=True, eq=False)
class Flow:
    cookie: int
    table: int
    priority: int
    match: Match
    actions: tuple[Action, ...]


@dataclass(frozen=True)
class Group:
    """Each bucket is its actions and, for a select group, its slots as a bit mask, or else the port that it watches."""

    id: int
    selects: bool
    buckets: tuple[tuple[int, tuple[Action, ...]], ...]


def parse_flow(line: str) -> Flow:
    head, separator, actions = line.partition("actions=")
    if not separator:
        raise ValueError("the flow has no actions")
    settings = {"cookie": 0, "table": 0, "priority": _DEFAULT_PRIORITY}
    match: Match = {}
    for term in _TERM.findall(head):
        key, _, value = term.partition("=")
        if key in settings:
            settings[key] = _number(value, 64 if key == "cookie" else 16)
        else:
            match |= _parse_condition(term)
    flow = Flow(**settings, match={f: pair for f, pair in match.items() if pair[1]}, actions=_parse_actions(actions))
    _check_consistency(flow)
    return flow


def _check_consistency(flow: Flow) -> None:
    """Open vSwitch silently drops a condition whose prerequisite is missing, and refuses such an action."""
    known = {field: value for field, (value, _) in flow.match.items()}

    def require(name: str) -> None:
        field, values = _PREREQUISITES.get(name, (None, ()))
        if field and known.get(field) not in values:
            raise ValueError(f"{name} needs a match on {field}")

    for field in flow.match:
        require(field)
    for position, (name, *arguments) in enumerate(flow.actions, 1):
        require(arguments[0] if name == "set" else name)
        if name in ("push_mpls", "pop_mpls"):
            known["eth_type"] = arguments[0]
        if name == "goto_table" and (position < len(flow.actions) or arguments[0] <= flow.table):
            raise ValueError("goto_table must come last, and lead to a later table")


def parse_group(line: str) -> Group:
    head, *bucket_texts = re.split(r"[,\s]+bucket=", line.strip())
    settings = dict(term.partition("=")[::2] for term in _TERM.findall(head))
    group_id = _number(settings.pop("group_id", ""), 32)
    selects = settings == {"type": "select", "selection_method": "dp_hash"}
    if not selects and settings not in ({"type": "ff"}, {"type": "fast_failover"}):
        raise ValueError("the group must be type=ff, or type=select with selection_method=dp_hash")
    numbers, action_sets = [], []
    for text in bucket_texts:
        found = re.fullmatch(
            rf"(?:bucket_id[:=]\d+,)?{'weight' if selects else 'watch_port'}[:=](\w+),(?:actions=)?(.*)", text
        )
        if not found:
            raise ValueError(f"the bucket {quote(text)} must start with its {'weight' if selects else 'watch_port'}")
        numbers.append(_number(found[1], 16))
        action_sets.append(_as_set(_parse_actions(found[2])))
    return Group(
        group_id, selects, tuple(zip(_slots_by_weight(numbers) if selects else numbers, action_sets, strict=True))
    )


def _slots_by_weight(weights: list[int]) -> list[int]:
    """As Open vSwitch deals them out: as few hash values as fit the smallest weight, by Webster's method."""
    if not any(weights):
        raise ValueError("no bucket has a weight")
    count = max(16, 1 << (-(-sum(weights) // min(filter(None, weights))) - 1).bit_length())
    if count > SLOTS:
        raise ValueError(f"the weights need more than {SLOTS} hash slots, so the shares would not be proportional")
    masks, divisors = [0] * len(weights), [1] * len(weights)
    for value in range(count):
        winner = max(range(len(weights)), key=lambda index: weights[index] / divisors[index])
        divisors[winner] += 2
        masks[winner] |= sum(1 << slot for slot in range(value, SLOTS, count))
    return masks


def _as_set(actions: tuple[Action, ...]) -> tuple[Action, ...]:
    """A bucket runs one action of each kind, in a fixed order, with one way out, and no meter."""
    if any(name in ("goto_table", "pop_queue") for name, *_ in actions):
        raise ValueError("a bucket can't hold goto_table or pop_queue")
    last = {action[0]: action for action in actions}
    ordered = [a for name in _SET_ORDER for a in actions if a[0] == name and (name == "set" or a is last[name])]
    return (*ordered, *[last[name] for name in ("group", "output", "resubmit") if name in last][:1])


def parse_meter(line: str) -> tuple[int, int, int]:
    """The id, the rate in bits a second and the burst in bits."""
    terms = _TERM.findall(re.sub(r"\bbands?=\s*", "", line))
    values = dict(term.partition("=")[::2] for term in terms if term != "stats")
    if (
        values.keys() != {"meter", "kbps", "burst", "type", "rate", "burst_size"}
        or values["type"] != "drop"
        or len(terms) > 6 + ("stats" in terms)
    ):
        raise ValueError(
            "a meter must have the flags kbps and burst, and one band of type=drop with rate and burst_size"
        )
    return _number(values["meter"], 32), _number(values["rate"], 32) * 1000, _number(values["burst_size"], 32) * 1000


def _number(text: str, width: int) -> int:
    if not re.fullmatch(r"0|[1-9][0-9]{0,19}|0x[0-9a-fA-F]{1,16}", text) or int(text, 0) >> width:
        raise ValueError(f"{quote(text)} is not a number of {width} bits")
    return int(text, 0)


def _decode(term: str, decoders: Any) -> tuple[str, Any]:
    try:
        parser = KVParser(term, decoders)
        parser.parse()
        (entry,) = parser.kv()
    except (ParseError, ValueError):
        raise ValueError(f"{quote(term)} can't be read") from None
    return entry.key, entry.value


def _value_and_mask(decoded: Any, width: int) -> tuple[int, int]:
    every_bit = (1 << width) - 1
    if isinstance(decoded, int):
        value, mask = decoded, every_bit
    elif hasattr(decoded, "ip"):
        if (decoded.ip.version == 6) != (width == 128):
            raise ValueError(f"{decoded} is an address of the other family")
        value, mask = int(decoded.ip), int(decoded.mask)
    elif hasattr(decoded, "eth"):
        value, mask = int(decoded.eth), every_bit if decoded.mask is None else int(decoded.mask)
    elif hasattr(decoded, "mask"):
        value, mask = decoded.value, decoded.mask & every_bit
    else:
        raise ValueError(f"{quote(decoded)} is not a number")
    if value >> width:
        raise ValueError(f"{value} doesn't fit in {width} bits")
    return value & mask, mask


@lru_cache(maxsize=65536)
def _parse_condition(term: str) -> Match:
    if term in _SHORTHANDS:
        return {field: _value_and_mask(value, WIDTH_BY_FIELD[field]) for field, value in _SHORTHANDS[term].items()}
    field, decoded = _decode(term, OFPFlow.match_decoders())
    if field not in WIDTH_BY_FIELD or decoded is True:
        raise ValueError(f"the model doesn't know the condition {quote(term)}")
    value, mask = _value_and_mask(decoded, WIDTH_BY_FIELD[field])
    if field not in _MASKABLE and mask.bit_count() < WIDTH_BY_FIELD[field]:
        raise ValueError(f"{field} takes no mask")
    return {field: (value, mask)}


def _parse_actions(text: str) -> tuple[Action, ...]:
    terms = _TERM.findall(text)
    return () if terms == ["drop"] else tuple(map(_parse_action, terms))


@lru_cache(maxsize=65536)
def _parse_action(term: str) -> Action:
    name, decoded = _decode(term, OFPFlow.action_decoders())
    match name, decoded:
        case _, True if name in _FLAG_ACTIONS:
            return (name,)
        case _, int() if name in _NUMBER_ACTIONS and decoded is not True:
            return name, decoded
        case "output", {"port": int(port)} if len(decoded) == 1:
            return name, port
        case "resubmit", {"port": "", "table": int(table)}:
            return name, table
        case "write_metadata", _:
            return "set", "metadata", *_value_and_mask(decoded, 64)
        case "set_field", {"value": values, "dst": {"field": field}} if field in _WRITABLE:
            return "set", field, *_value_and_mask(values[field], _WRITABLE[field])
        case "load", {"value": int(value), "dst": {"field": field} as whole} if field in _WRITABLE and len(whole) == 1:
            return "set", field, *_value_and_mask(value, _WRITABLE[field])
    raise ValueError(f"the model doesn't know the action {quote(term)}")
