"""OpenFlow groups as Open vSwitch runs them: the hash slots and the action set of each bucket."""

from functools import lru_cache
from typing import NamedTuple

from wanloom.compiler.openflow.rules import Actions, Bucket, GroupRule, SetField
from wanloom.p4src.wire import SLOTS

_SET_ORDER = (
    *("pop_vlan", "pop_mpls", "push_mpls", "push_vlan", "dec_ttl", "dec_mpls_ttl", "set_mpls_ttl"),
    *("set_field", "write_metadata", "set_queue"),
)


class ModelGroup(NamedTuple):
    """An OpenFlow group, ready to run.

    A bucket is its slots as a bit mask, or for fast failover the port or group that it watches; and its actions.
    """

    selects: bool
    buckets: tuple[Bucket, ...]
    watches_group: bool


def as_run(group: GroupRule) -> ModelGroup:
    """A group as Open vSwitch would run it. Raises ValueError for one that the model can't vouch for."""
    numbers, selects = tuple([number for number, _ in group.buckets]), group.method != "ff"
    action_sets = [_as_set(actions) for _, actions in group.buckets]
    buckets = tuple(map(Bucket, _slots_by_weight(numbers) if selects else numbers, action_sets))
    return ModelGroup(selects, buckets, group.watches_group)


@lru_cache(2**12)
def _slots_by_weight(weights: tuple[int, ...]) -> list[int]:
    """The hash slots of each bucket, as bit masks.

    Open vSwitch uses as few hash values as fit the smallest weight, and deals them out by Webster's method.
    """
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


@lru_cache(2**14)
def _as_set(actions: Actions) -> Actions:
    """A bucket's action set: one action of each kind, in a fixed order, with one way out, and no meter."""
    if any(action.name in ("goto_table", "pop_queue", "controller") for action in actions):
        raise ValueError("a bucket can't hold goto_table, pop_queue or controller")
    last = {action.name: action for action in actions}
    ordered = [
        a for name in _SET_ORDER for a in actions if a.name == name and (isinstance(a, SetField) or a is last[name])
    ]
    return (*ordered, *[last[name] for name in ("group", "output", "resubmit") if name in last][:1])
