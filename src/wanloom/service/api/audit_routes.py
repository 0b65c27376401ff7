"""The route for the audit log."""

import itertools
from typing import Annotated

from fastapi import APIRouter, Depends, Query

from wanloom.model.record import Moment
from wanloom.service.api import bodies as b
from wanloom.service.api.callers import Calling
from wanloom.service.api.routing import After, require_understood

router = APIRouter(prefix="/v1", dependencies=[Depends(require_understood)])


@router.get("/audit", response_model_exclude_none=True)
def list_changes(
    caller: Calling,
    who: str | None = None,
    action: b.Action | None = None,
    subject: str | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    after: After = 0,
) -> b.AuditPage:
    """List the changes, oldest first. A tenant gets those to its own demands."""
    stored, tenant = caller.controller.store.entries(after), caller.tenant
    own = (each | {"subject": each["name"]} for each in stored if tenant and each.get("tenant") == tenant.name)
    wanted = {
        key: value for key, value in (("who", who), ("action", action), ("subject", subject)) if value is not None
    }
    entries = (b.AuditEntry(**each) for each in (own if tenant else stored) if wanted.items() <= each.items())
    timely = (each for each in entries if (not since or since <= each.at) and (not until or each.at < until))
    page = list(itertools.islice(timely, limit + 1))
    return b.AuditPage(entries=page[:limit], next=page[limit - 1].number if page[limit:] else None)
