"""verification.json: the result of a verification, with a digest of the files that were verified."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from wanloom.bmv2_testbed.scenarios import Scenario, Verification
from wanloom.compiler.bundle import Bundle
from wanloom.compiler.compilation import REPORT_FILE, VERIFICATION_FILE
from wanloom.errors import InputError
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json

VERDICT_FORMAT = 1


class _StoredVerdict(BaseModel):
    model_config = ConfigDict(defer_build=True)

    files_sha256: str
    on: str
    method: tuple[str, ...]
    scenarios: tuple[Scenario, ...]


def digest_of(contents: Iterable[tuple[str, bytes]]) -> str:
    whole = hashlib.sha256()
    for name, content in contents:
        whole.update(f"{name}\0{len(content)}\0".encode() + content)
    return whole.hexdigest()


def digest_of_texts(text_by_name: Mapping[str, str]) -> str:
    return digest_of((name, text_by_name[name].encode()) for name in sorted(text_by_name))


def digest_of_bundle(bundle: Bundle) -> str:
    def content(path: Path) -> bytes:
        try:
            return path.read_bytes()
        except OSError:
            return b"unreadable"

    return digest_of((name, content(bundle.folder / name)) for name in sorted({*bundle.manifest.files} - {REPORT_FILE}))


def format_verdict(verification: Verification, digest: str) -> str:
    return format_json({"format": VERDICT_FORMAT, "files_sha256": digest, **verification.to_json()})


def stored_verdict(folder: Path, digest: str) -> Verification | None:
    """The verification stored in a folder, or None if there is none or any file has changed since."""
    try:
        document = JsonDocument(folder / VERIFICATION_FILE)
        document.require_format("verification", VERDICT_FORMAT)
        stored = document.validated(_StoredVerdict)
    except InputError:
        return None
    is_current = stored.files_sha256 == digest and stored.scenarios
    return Verification(stored.on, stored.scenarios, stored.method) if is_current else None
