"""What all routes share."""

import asyncio
import time
import unicodedata
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, TypeVar

from fastapi import Depends, Path, Request
from pydantic import AfterValidator

from wanloom.errors import WanloomError
from wanloom.service.controller import Controller
from wanloom.service.store import NotLeadingError

T = TypeVar("T")
_POLL_S = 0.02
_DECIDER = ThreadPoolExecutor(1)


class NotReadyError(WanloomError):
    """Asking again later may work."""


class Seat:
    """Holds the controller while this replica leads, and else the address of the one that does, if that is known."""

    def __init__(self) -> None:
        self.controller: Controller | None = None
        self.leader = ""
        self.is_closing = False

    def require(self) -> Controller:
        if not (controller := self.controller):
            raise NotLeadingError("this replica doesn't lead" if self.leader else "no replica leads yet")
        controller.store.require_lead()
        return controller


async def _leader(request: Request) -> Controller:
    seat: Seat = request.app.state.seat
    return seat.require()


Leader = Annotated[Controller, Depends(_leader)]
Named = Annotated[str, AfterValidator(lambda name: unicodedata.normalize("NFC", name)), Path(min_length=1)]


async def in_turn(controller: Controller, decide: Callable[[], T]) -> T:
    """Handing a decision to a thread costs a third as much again, so that is only done where it may have to wait."""
    with controller.promises.if_free() as is_free:
        if is_free and controller.store.term is None:
            return decide()
    return await asyncio.get_running_loop().run_in_executor(_DECIDER, decide)


async def awaited(request: Request, find: Callable[[], T | None], patience_s: float) -> T | None:
    """It holds no thread, so any number may wait."""
    deadline, seat = time.monotonic() + patience_s, request.app.state.seat
    controller = seat.require()
    while (found := find()) is None and time.monotonic() < deadline and not seat.is_closing:
        await asyncio.sleep(_POLL_S)
        controller.store.require_lead()
    return found
