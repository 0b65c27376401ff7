"""The copies of bundles in a state folder, as a user's own folder may be compiled over, and that folder's lock."""

import contextlib
import fcntl
import hashlib
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from wanloom.compiler.bundle import Bundle
from wanloom.compiler.compilation import MANIFEST_FILE, PLAN_FILE
from wanloom.errors import SwitchError
from wanloom.formats.disk.output import replace_files, reporting_write_errors
from wanloom.formats.disk.scratch import recover
from wanloom.formats.disk.text import file_error
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json
from wanloom.model.record import Record

BUNDLES = "bundles"
_DIGESTS_FILE = "digests.json"


class _Digests(Record):
    sha256: dict[str, str]


def name_of(bundle: Bundle) -> str:
    """A bundle's name in a state folder: a digest of its plan and its manifest."""
    texts = (bundle.plan.model_dump_json(), bundle.manifest.model_dump_json())
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


def keep_copy(
    folder: Path, bundle: Bundle, only: Collection[str] = (), further: Mapping[str, str] | None = None
) -> str:
    """Copy a bundle into a state folder, and give its name. This also mends a copy that is damaged or half removed.

    With `only`, it copies the rules in just those folders. `further` files are kept beside them.
    """
    copy = folder / BUNDLES / name_of(bundle)
    rules = (name for name in bundle.manifest.files if "/" in name and (not only or name.rpartition("/")[0] in only))
    names = (PLAN_FILE, MANIFEST_FILE, *rules)
    # Only those of the targets in use must be there.
    files = {name: content for name in names if (content := _content(bundle.folder / name)) is not None}
    files |= {name: text.encode() for name, text in (further or {}).items()}
    digests = _Digests(sha256={name: _digest(content) for name, content in files.items()})
    files[_DIGESTS_FILE] = format_json(digests.model_dump()).encode()
    recover(copy)
    if changed := {name: content for name, content in files.items() if _content(copy / name) != content}:
        replace_files(copy, changed, changed)
    return copy.name


def require_intact(copy: Path) -> None:
    """Raise InputError unless a copy is as it was written: switches would lose the rules that it lost."""
    recover(copy)
    if not copy.is_dir():
        raise file_error(copy, None, "damaged", "this copy of a bundle is missing")
    if changed := next(differing_files(copy, copy), None):
        raise file_error(copy / changed, None, "damaged", "this is not as it was written")


def differing_files(copy: Path, folder: Path) -> Iterator[str]:
    """The files that a copy was written with, and that a folder lacks or has otherwise."""
    if (copy / _DIGESTS_FILE).exists():  # Earlier versions wrote none.
        for name, digest in JsonDocument(copy / _DIGESTS_FILE).validated(_Digests).sha256.items():
            if (content := _content(folder / name)) is None or _digest(content) != digest:
                yield name


def remove_copies(folder: Path, but: Collection[str | None]) -> None:
    recover(folder)
    recover(folder / BUNDLES)
    for copy in (folder / BUNDLES).glob("[0-9a-f]" * 16):
        if copy.name not in but:
            shutil.rmtree(copy, ignore_errors=True)


@contextlib.contextmanager
def locked(folder: Path, rival: str, mend: str) -> Iterator[None]:
    """Hold a state folder's lock, as two processes that write to the same switches would undo each other's work."""
    with reporting_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SwitchError(f"{rival}, and holds {lock.name}. {mend}") from None
        yield


def _content(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except OSError:
        return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
