"""SWAN's split for switches that have no weighted groups: an address picks the slot, in place of a hash."""

from collections.abc import Iterator
from dataclasses import replace

from wanloom.compiler.program import Ingress, Share, Split
from wanloom.errors import CheckError, quote
from wanloom.model.match import Alternative, Prefix
from wanloom.p4src.wire import SLOTS

SLOT_BITS = SLOTS.bit_length() - 1


def slot_prefix(form: Alternative) -> tuple[str, Prefix] | None:
    """The field, dst or src, whose first bits after this prefix are the slot."""
    for field, prefix in (("dst", form.dst), ("src", form.src)):
        if prefix and prefix.max_prefixlen - prefix.prefixlen >= SLOT_BITS:
            return field, prefix
    return None


def ranges_of(ingress: Ingress, split: Split) -> Iterator[tuple[int, int, Alternative, Share]]:
    """Parts of the pair's match, each as (precedence, IP version, packets, share). Alternatives may overlap."""
    widest_first = sorted(ingress.forms, key=lambda each: found[1].prefixlen if (found := slot_prefix(each[1])) else 0)
    for precedence, (family, form) in enumerate(widest_first):
        for part, share in _blocks(ingress, form, split):
            yield precedence, family, part, share


def _blocks(ingress: Ingress, form: Alternative, split: Split) -> Iterator[tuple[Alternative, Share]]:
    if not (found := slot_prefix(form)):
        raise CheckError(
            f"demand {quote(ingress.key.demand)} is split over tunnels, but its match {quote(form)} has no dst or src "
            f"prefix with {SLOT_BITS} open bits to divide; widen the match, or use --split hash"
        )
    field, prefix = found
    shift, first = prefix.max_prefixlen - prefix.prefixlen - SLOT_BITS, 0
    for share in split:
        end = first + share.slots
        while first < end:
            size = min(first & -first or SLOTS, 1 << (end - first).bit_length() - 1)
            length = prefix.prefixlen + SLOT_BITS + 1 - size.bit_length()
            block = type(prefix)((int(prefix.network_address) | first << shift, length))
            yield (replace(form, dst=block) if field == "dst" else replace(form, src=block)), share
            first += size
