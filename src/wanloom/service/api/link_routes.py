"""The routes for the state of links, homes, switches and sites, and for draining them."""

from collections.abc import Iterable
from typing import Any

from fastapi import APIRouter, Depends, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from wanloom.errors import quote, suggestion
from wanloom.service.api import bodies as b
from wanloom.service.api.network_routes import current_plan
from wanloom.service.api.routing import Leader, Named, require_understood
from wanloom.service.leader.controller import Controller
from wanloom.service.leader.link_outages import affected, parts_in
from wanloom.service.leader.promises import UnknownError
from wanloom.service.leader.workers import CompiledPlan
from wanloom.service.tenants import OPERATOR

router = APIRouter(prefix="/v1", dependencies=[Depends(require_understood)])


def _require_known(controller: Controller, name: str) -> None:
    if name not in (known := controller.promises.network.parts_by_name):
        raise UnknownError(f"there is no link, home, switch or site {quote(name)}{suggestion(name, known)}")


def _states(controller: Controller, names: Iterable[str]) -> list[b.LinkAnswer]:
    down, drained = controller.links.names_out(controller.promises.network)
    return [b.LinkAnswer(name=name, state="down" if name in down else "up", drained=name in drained) for name in names]


@router.get("/links")
def list_links(controller: Leader) -> b.LinkAnswers:
    network = controller.promises.network
    return b.LinkAnswers(
        links=_states(controller, network.link_by_name),
        homes=_states(controller, network.home_by_name),
        switches=_states(controller, network.switch_by_name),
        sites=_states(controller, network.site_by_name),
    )


@router.put("/links/{name:path}")
def report_link(controller: Leader, name: Named, report: b.LinkReport) -> b.LinkAnswer:
    """Report a link, home, switch or site up or down, where the switches don't tell the service.

    It is down while either says so, and while its switch or site is.
    """
    _require_known(controller, name)
    if (is_down := report.state == "down") != (name in controller.links.reported):
        controller.store.note(OPERATOR, "report", name, terms={"state": report.state})
    controller.links.report(name, is_down=is_down)
    return _states(controller, [name])[0]


@router.put(
    "/drains/{name:path}",
    response_model=b.DrainAnswer,
    responses={409: {"model": b.DrainAnswer, "description": "A promise would go unserved."}},
)
async def drain_link(
    request: Request, controller: Leader, name: Named, dry_run: bool = False, force: bool = False
) -> Any:
    """Take all traffic off a link, home, switch or site, as if it had failed.

    Unless forced, that is refused if a promise would suffer.
    """
    _require_known(controller, name)
    promises, links = controller.promises, controller.links

    def drain(compiled: CompiledPlan) -> Any:
        with promises.turn():
            plan, network = controller.overlays.plan_of(compiled), compiled.network
            parts = parts_in(network, [name])
            before = parts_in(network, (links.drained | links.reported) - {name}) | (links.seen - parts)
            unserved, moved = affected(plan, before | parts, before)
            suffering = {d.id for d in plan.demands if d.is_promise} & {*unserved} - {*affected(plan, before).unserved}
            if compiled.revision != promises.revision:  # Demands have come or moved since that plan.
                suffering |= promises.losing_service_without(name)
                unserved = list(dict.fromkeys([*unserved, *sorted(suffering)]))
            is_refused = suffering and not (force or dry_run)
            if not dry_run and not is_refused:
                with controller.store.recording(OPERATOR, "drain", name, terms={"force": force}):
                    links.drain(name, is_drained=True)
            homes = tuple(sorted(parts.intersection(network.home_by_name)))
            answer = b.DrainAnswer(drained=name in links.drained, unserved=unserved, moved=moved, homes=homes)
            return JSONResponse(answer.model_dump(), 409) if is_refused else answer

    return await run_in_threadpool(drain, await current_plan(request, controller))


@router.delete("/drains/{name:path}", status_code=204)
def end_drain(controller: Leader, name: Named) -> None:
    _require_known(controller, name)
    with controller.store.recording(OPERATOR, "undrain", name):
        controller.links.drain(name, is_drained=False)
