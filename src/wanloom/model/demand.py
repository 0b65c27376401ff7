"""What users ask for."""

from typing import Annotated

from pydantic import AfterValidator, Field

from wanloom.model.match import Alternative, format_match, parse_match
from wanloom.model.record import Bps, Milliseconds, Name, Probability, Record

LATENCY_TOLERANCE_MS = 1e-9  # Sums of decimal fractions aren't exact in binary.

MatchText = Annotated[str, AfterValidator(lambda text: format_match(parse_match(text)))]


class Pair(Record):
    """Bandwidth from one site to another."""

    src: Name
    dst: Name
    bandwidth_bps: Bps
    src_attachment: Name | None = None
    dst_attachment: Name | None = None
    match: MatchText | None = None
    max_latency_ms: Milliseconds | None = Field(default=None, alias="max_latency")
    avoid: tuple[Name, ...] = ()
    assigned: tuple[str, ...] = ()

    @property
    def alternatives(self) -> tuple[Alternative, ...]:
        return parse_match(self.match) if self.match else ()

    @property
    def exact_forms(self) -> tuple[tuple[int, Alternative], ...]:
        return tuple(dict.fromkeys(form for alternative in self.alternatives for form in alternative.exact_forms()))

    @property
    def families(self) -> list[int]:
        """The IP versions of the pair's packets."""
        return sorted({family for alternative in self.alternatives for family in alternative.families})


class Demand(Record):
    """One promise: all of its pairs at once, for at least `required_availability` of the time."""

    id: Name
    required_availability: Probability
    price: float | None = Field(default=None, ge=0)
    refund: Probability | None = None
    pairs: tuple[Pair, ...] = Field(min_length=1)

    @property
    def bandwidth_bps(self) -> float:
        return sum(pair.bandwidth_bps for pair in self.pairs)
