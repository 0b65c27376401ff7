"""What all routes share."""

import asyncio
import time
import unicodedata
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, TypeVar

from fastapi import Depends, Path, Query, Request
from fastapi.routing import APIRoute
from pydantic import AfterValidator

from wanloom.errors import InputError, Problem, WanloomError, listed, suggestion
from wanloom.service.leader.controller import Controller
from wanloom.service.storage.store import NotLeadingError

T = TypeVar("T")
_POLL_S = 0.02
_EMPTY_BODIES = (b"", b"{}", b"null")
_DECIDER = ThreadPoolExecutor(1)


class NotReadyError(WanloomError):
    """The answer is not ready. Asking again later may work."""


class Replica:
    """This replica's role: its controller while it leads, and else the leader's address, if that is known."""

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
    replica: Replica = request.app.state.replica
    return replica.require()


Leader = Annotated[Controller, Depends(_leader)]
Named = Annotated[str, AfterValidator(lambda name: unicodedata.normalize("NFC", name)), Path(min_length=1)]
After = Annotated[int, Query(ge=0, le=2**62, description="The `next` of the page before.")]


async def require_understood(request: Request) -> None:
    """Refuse query parameters and bodies that the route doesn't take.

    FastAPI passes over what a route doesn't take. A filter or a flag that is passed over gives a wrong answer.
    """
    route: APIRoute = request.scope["route"]
    known, query, problems = [each.alias for each in route.dependant.query_params], request.query_params, []
    takes = f"this request takes only {listed([f'?{name}=' for name in known])}" if known else "this request takes none"
    for name in query:
        if name not in known:
            message = f"this is not a known parameter{suggestion(name, known) or f'; {takes}'}"
            problems.append(Problem("unknown-key", message, (name,)))
        elif len(set(query.getlist(name))) > 1:
            problems.append(Problem("duplicate", "this is given twice, with different values", (name,)))
    takes_body = route.body_field or "requestBody" in (route.openapi_extra or {})
    if not takes_body and b"".join((await request.body()).split()) not in _EMPTY_BODIES:
        problems.append(Problem("unknown-key", f"there must be no body{f'; {takes}' * bool(known)}", ()))
    if problems:
        raise InputError(*problems)


async def in_turn(controller: Controller, decide: Callable[[], T]) -> T:
    """Run a decision, one at a time.

    Handing it to a thread costs a third as much again, so that is only done where it may have to wait.
    """
    with controller.promises.if_free() as is_free:
        if is_free and controller.store.term is None:
            return decide()
    return await asyncio.get_running_loop().run_in_executor(_DECIDER, decide)


async def awaited(request: Request, find: Callable[[], T | None], patience_s: float) -> T | None:
    """Poll `find` until it gives something or the time is up. It holds no thread, so any number may wait."""
    deadline, replica = time.monotonic() + patience_s, request.app.state.replica
    controller = replica.require()
    while (found := find()) is None and time.monotonic() < deadline and not replica.is_closing:
        await asyncio.sleep(_POLL_S)
        controller.store.require_lead()
    return found
