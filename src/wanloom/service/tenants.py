"""Tenants: who may ask the service for what, as a tenants file says."""

import hmac
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from wanloom.errors import InputError, Place, Problem, WanloomError, listed, quote
from wanloom.formats.disk.text import Source, read_text
from wanloom.formats.documents.yaml_document import YamlDocument
from wanloom.formats.network_entries import Bandwidth
from wanloom.model.checks.problems import unknown
from wanloom.model.demand import Demand, Pair
from wanloom.model.match import Prefix, parse_prefix
from wanloom.model.network import Network
from wanloom.model.record import Name, Record

OPERATOR, SERVICE = "operator", "service"
"""Who makes a change if no tenant does: the holder of the service's own token, or the service by itself."""


class ForbiddenError(WanloomError):
    """A tenant asks for what is not its to ask for."""


@dataclass(frozen=True)
class Tenant:
    """A tenant. Where `quota_bps`, `sites`, `attachments` or `prefixes` are None, they don't bind it."""

    name: str
    token: bytes = field(repr=False)
    quota_bps: int | None = None
    sites: tuple[str, ...] | None = None
    attachments: tuple[str, ...] | None = None
    prefixes: tuple[Prefix, ...] | None = None

    def require_allowed(self, network: Network, demand: Demand) -> None:
        """Raise ForbiddenError unless a demand keeps to the tenant's sites, attachments and prefixes."""
        for pair in demand.pairs:
            for site, attachment in ((pair.src, pair.src_attachment), (pair.dst, pair.dst_attachment)):
                if self.sites is not None and site not in self.sites:
                    raise ForbiddenError(f"site {quote(site)} is not yours; {_yours(self.sites)}")
                known = network.site_by_name[site].all_attachments if site in network.site_by_name else ()
                name = attachment or (known[0].name if len(known) == 1 else None)
                if self.attachments is not None and f"{name}@{site}" not in self.attachments:
                    what = f"attachment {quote(f'{name}@{site}')} is not yours" if name else "name an attachment"
                    raise ForbiddenError(f"{what}; {_yours(self.attachments)}")
            if self.prefixes is not None and not _lies_in(pair, self.prefixes):
                cause = "give a match in which each alternative has a src or a dst inside your prefixes"
                raise ForbiddenError(f"{cause}; {_yours(tuple(map(str, self.prefixes)))}")


def _yours(names: tuple[str, ...]) -> str:
    return f"you have {listed(list(names))}" if names else "you have none"


def _lies_in(pair: Pair, prefixes: tuple[Prefix, ...]) -> bool:
    def is_own(prefix: Prefix | None) -> bool:
        return prefix is not None and any(prefix[0] in own and prefix[-1] in own for own in prefixes)

    return bool(pair.alternatives) and all(is_own(each.src) or is_own(each.dst) for each in pair.alternatives)


class _TenantEntry(Record):
    name: Name
    token_env: Name | None = None
    token_file: Name | None = None
    quota: Bandwidth | None = None
    sites: tuple[Name, ...] | None = None
    attachments: tuple[Name, ...] | None = None
    prefixes: tuple[Annotated[str, AfterValidator(lambda text: str(parse_prefix(text)))], ...] | None = None


class _TenantsFile(Record):
    format: int = Field(default=1, ge=1, le=1)
    tenants: tuple[_TenantEntry, ...]


class Tokens:
    """The operator's token and the tenants'. `reload` replaces all tenants at once, or none."""

    def __init__(self, operators: str) -> None:
        self._operators = operators.encode()
        self.tenant_by_name: Mapping[str, Tenant] = {}

    def holder(self, token: bytes) -> Tenant | str | None:
        """The tenant that has a token, or OPERATOR, or None. All are compared, so the time tells nothing."""
        tenants = [each for each in self.tenant_by_name.values() if hmac.compare_digest(token, each.token)]
        return OPERATOR if hmac.compare_digest(token, self._operators) else next(iter(tenants), None)

    def reload(self, path: Path, network: Network) -> None:
        """Read a tenants file. Raises InputError."""
        document = YamlDocument(Source.read(path), keeps_nulls=True)
        tenants, problems = dict[str, Tenant](), list[Problem]()
        for index, entry in enumerate(document.validated(_TenantsFile).tenants):
            problems += _entry_problems(entry, network, place := ("tenants", index))
            try:
                token = _token_of(entry, path.parent)
                if token in (self._operators, *(each.token for each in tenants.values())):
                    raise ValueError("its token is someone else's too")
            except ValueError as error:
                where = (*place, "token_file" if entry.token_file else "token_env")
                problems.append(Problem("bad-value", f"tenant {quote(entry.name)}: {error}", where))
                continue
            if entry.name in tenants:
                problems.append(Problem("duplicate", f"tenant {quote(entry.name)} appears twice", place))
            prefixes = None if entry.prefixes is None else tuple(map(parse_prefix, entry.prefixes))
            tenants[entry.name] = Tenant(entry.name, token, entry.quota, entry.sites, entry.attachments, prefixes)
        if problems:
            raise document.error(problems)
        self.tenant_by_name = tenants


def _token_of(entry: _TenantEntry, folder: Path) -> bytes:
    """Raises ValueError. It doesn't repeat the variable's name, which may be the token itself, given by mistake."""
    if bool(entry.token_env) == bool(entry.token_file):
        raise ValueError("give either token_env or token_file")
    try:
        token = (
            read_text(folder / entry.token_file) if entry.token_file else os.environ.get(entry.token_env or "", "")
        ).strip()
    except InputError as error:
        raise ValueError(f"its token_file can't be used: {error.problems[0].message}") from None
    if not token or not token.isprintable():
        source = "token_file must hold" if entry.token_file else "token_env must name an environment variable with"
        raise ValueError(f"{source} one line of text")
    return token.encode()


def _entry_problems(entry: _TenantEntry, network: Network, place: Place) -> Iterator[Problem]:
    user = f"tenant {quote(entry.name)} has"
    if entry.name in (OPERATOR, SERVICE):
        yield Problem(
            "bad-value", f"no tenant can be called {entry.name}, as the audit log uses that", (*place, "name")
        )
    for key in ("quota", "sites", "attachments", "prefixes"):
        if key in entry.model_fields_set and getattr(entry, key) is None:
            yield Problem("missing", f"{user} no value for {key}; leave the key out to set no limit", (*place, key))
    attachments = [f"{each.name}@{site.name}" for site in network.sites for each in site.all_attachments]
    for key, kind, known in (("sites", "site", list(network.site_by_name)), ("attachments", "attachment", attachments)):
        for index, name in enumerate(getattr(entry, key) or ()):
            if name not in known:
                yield unknown(kind, name, known, user, (*place, key, index))
