"""The choices that shape a plan."""

from dataclasses import dataclass
from typing import Literal

Recovery = Literal["greedy", "none"]


@dataclass(frozen=True)
class Options:
    scheme: str
    recovery: Recovery
    overhead: float
