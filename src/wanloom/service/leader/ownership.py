"""Whose each demand is, what its owner calls it, and whose packets it would claim."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set

from wanloom.errors import quote
from wanloom.model.completion.classification import attached
from wanloom.model.demand import Demand, Pair
from wanloom.model.match import Alternative, parse_prefix
from wanloom.model.network import Network
from wanloom.model.record import MAX_NAME_LENGTH
from wanloom.service.storage.records import Owner


class Owners:
    """The owner of each demand that isn't the operator's.

    Each tenant has names of its own. A demand's id is that name, unless another demand had the id first.
    """

    def __init__(self, owner_by_id: Mapping[str, Owner]) -> None:
        self._owner_by_id: dict[str, Owner] = {}
        self._id_by_name: dict[str, dict[str, str]] = defaultdict(dict)
        for name, owner in owner_by_id.items():
            self.add(name, owner)

    def __bool__(self) -> bool:
        return bool(self._owner_by_id)

    def add(self, demand_id: str, owner: Owner) -> None:
        self._owner_by_id[demand_id] = owner
        self._id_by_name[owner.tenant][owner.name] = demand_id

    def remove(self, demand_id: str) -> None:
        if owner := self._owner_by_id.pop(demand_id, None):
            del self._id_by_name[owner.tenant][owner.name]

    def of(self, demand_id: str) -> Owner | None:
        return self._owner_by_id.get(demand_id)

    def tenant_of(self, demand_id: str) -> str | None:
        return owner.tenant if (owner := self.of(demand_id)) else None

    def id_of(self, owner: Owner) -> str | None:
        return self._id_by_name[owner.tenant].get(owner.name)

    def ids_of(self, tenant: str) -> list[str]:
        return list(self._id_by_name[tenant].values())


def fresh_id(owner: Owner, taken: Set[str]) -> str:
    full = f"{owner.tenant}/{owner.name}"
    numbered = (f"{full[: MAX_NAME_LENGTH - 12]}#{number}" for number in itertools.count(2))
    names = itertools.chain([owner.name, full], numbered)
    return next(name for name in names if name not in taken and len(name) <= MAX_NAME_LENGTH)


def as_told_to(tenant: str, text: str, owners: Owners, ids: Iterable[str]) -> str:
    """A message with the tenant's own names for its demands, and no name of anyone else's."""
    named = {quoted: name for name in ids if (quoted := quote(name)) in text} if '"' in text else {}
    for index, quoted in enumerate(named):
        text = text.replace(quoted, f"\0{index}\0")
    for index, name in enumerate(named.values()):
        owner = owners.of(name)
        text = text.replace(f"\0{index}\0", quote(owner.name) if owner and owner.tenant == tenant else "(not yours)")
    return text


def claimed_by_others(network: Network, demand: Demand, others: Iterable[Demand]) -> Pair | None:
    """A pair of a valid demand that would take packets from one of these demands, which have other owners.

    A pair with no match has all the prefixes behind its far end, but for what was given to another.
    """
    sources = {pair.src for pair in demand.pairs}
    rivals = [
        attached(network, pair)
        for other in others
        for pair in other.pairs
        if pair.src in sources and other.window.overlaps(demand.window)
    ]
    for pair in (attached(network, each) for each in demand.pairs):
        for rival in rivals:
            if (pair.src, pair.src_attachment) == (rival.src, rival.src_attachment) and (pair.match or not rival.match):
                both = itertools.product(_claims(network, pair), _claims(network, rival))
                if any(ours.overlaps(theirs) for ours, theirs in both):
                    return pair
    return None


def _claims(network: Network, pair: Pair) -> Iterator[Alternative]:
    """Prefixes that wanloom made up are no one's traffic, so a pair with no match claims nothing in those."""
    far = network.site_by_name[pair.dst].attachment(pair.dst_attachment)
    if pair.match:
        yield from pair.alternatives
    elif "prefixes" not in far.assigned:
        yield from (Alternative(dst=parse_prefix(text)) for text in far.prefixes)
