"""Output appears whole or not at all, and never costs the user a file of their own."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from wanloom.formats.text import file_error, without_sheet


@contextlib.contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise file_error(path, None, "unwritable", f"can't write here: {error.strerror or error}") from None
    except UnicodeEncodeError as error:
        message = f"this locale can't spell {error.object!a}; set PYTHONUTF8=1"
        raise file_error(path, None, "unwritable", message) from None


def _scratch_name(folder: Path) -> Path:
    return folder / f".wanloom-{secrets.token_hex(6)}"


def write_file(path: Path, text: str) -> None:
    with reporting_write_errors(path):
        if path.exists() and not path.is_file():  # A pipe or a device can't be replaced; a folder fails here.
            path.write_bytes(text.encode())
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch_name(target.parent)
        try:
            with scratch.open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _write_files(folder: Path, text_by_name: Mapping[str, str]) -> None:
    """Write into a scratch folder. Names are relative, with forward slashes."""
    for name, text in text_by_name.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
        if text.startswith("#!"):
            mode = path.stat().st_mode
            path.chmod(mode | (mode & 0o444) >> 2)


def refuse_inputs(outputs: Iterable[Path], inputs: Collection[Path | None]) -> None:
    files = [without_sheet(each)[0] for each in inputs if each]
    for output in outputs:
        with reporting_write_errors(output):
            if output.exists() and any(file.exists() and output.samefile(file) for file in files):
                raise file_error(output, None, "unwritable", "this is one of the input files; choose another output")


def refuse_overwrite(folder: Path, names: Collection[str], replaceable: Collection[str]) -> None:
    """Raise InputError if writing `names` into `folder` would replace anything but the `replaceable` files."""
    with reporting_write_errors(folder):
        for name in names:
            path = folder / name
            blocked = next((parent for parent in path.parents if parent.exists() and not parent.is_dir()), None)
            if blocked or (os.path.lexists(path) and (name not in replaceable or path.is_dir())):
                message = "this is in the way, and would be lost; move it, or choose another folder"
                raise file_error(blocked or path, None, "unwritable", message)


def replace_files(folder: Path, text_by_name: Mapping[str, str], replaceable: Collection[str]) -> None:
    """Put the new files in place of the `replaceable` ones, and keep all others. On any failure nothing changes."""
    refuse_overwrite(folder, text_by_name, replaceable)
    with reporting_write_errors(folder):
        folder = folder.resolve()
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch_name(folder if folder.exists() else folder.parent)
        try:
            _write_files(scratch / "new", text_by_name)
            if not folder.exists():
                (scratch / "new").rename(folder)
                return
            moves = [(folder / name, scratch / "old" / name) for name in replaceable if (folder / name).is_file()]
            _move_all([*moves, *((scratch / "new" / name, folder / name) for name in text_by_name)])
            for old, _ in moves:
                if old.parent != folder:
                    with contextlib.suppress(OSError):
                        old.parent.rmdir()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    started = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            started.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(started):
            if not source.exists():
                target.rename(source)
        raise
