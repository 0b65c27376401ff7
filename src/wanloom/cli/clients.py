"""What the commands that talk to a service share: their flags, and the client that those describe."""

import os
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from wanloom.errors import InputError, Problem
from wanloom.formats.disk.text import file_error, read_text
from wanloom.service.host.client import Client

Service = Annotated[
    list[str],
    typer.Option("--service", metavar="URL", envvar="WANLOOM_SERVICE", help="The service. Repeat it for each replica."),
]
TokenFile = Annotated[Path | None, typer.Option(metavar="FILE", help="The token, if it is not in WANLOOM_TOKEN.")]
Ca = Annotated[Path | None, typer.Option(metavar="FILE", help="The authority that signed the service's certificate.")]


def client_tls(ca: Path | None, certificate: Path | None = None, key: Path | None = None) -> ssl.SSLContext | None:
    if not ca and not certificate:
        return None
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise file_error(
            certificate or ca or Path(), None, "unreadable", f"the certificates can't be used: {error}"
        ) from None
    return context


def client_of(urls: Sequence[str], token_file: Path | None, ca: Path | None, timeout_s: float = 600) -> Client:
    token = (read_text(token_file) if token_file else os.environ.get("WANLOOM_TOKEN", "")).strip()
    if not token or not token.isprintable():
        raise InputError(Problem("missing", "give the service's token, as one line, in WANLOOM_TOKEN or --token-file"))
    return Client(urls, token, client_tls(ca), timeout_s)
