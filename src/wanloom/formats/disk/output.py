"""Atomic writes: output appears whole or not at all, and never costs the user a file of their own."""

import contextlib
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from wanloom.formats.disk.scratch import recover, scratch_folder, swap_in
from wanloom.formats.disk.text import file_error, without_sheet


@contextlib.contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise file_error(path, None, "unwritable", f"can't write here: {error.strerror or error}") from None
    except UnicodeEncodeError as error:
        message = f"this locale can't spell {error.object!a}; set PYTHONUTF8=1"
        raise file_error(path, None, "unwritable", message) from None


def write_file(path: Path, text: str | Iterable[str], mode: int = 0o666) -> None:
    write_files({path: text}, mode)


def write_files(text_by_path: Mapping[Path, str | Iterable[str]], mode: int = 0o666) -> None:
    """Write several files. None is replaced until all are written, and those of one folder are replaced together.

    A text may come in pieces.
    """
    paths_by_staged: dict[Path, dict[str, Path]] = {}
    staged_by_folder: dict[Path, Path] = {}
    with contextlib.ExitStack() as stack:
        for path, text in text_by_path.items():
            pieces = map(str.encode, [text] if isinstance(text, str) else text)
            with reporting_write_errors(path):
                if path.exists() and not path.is_file():  # A pipe or a device can't be replaced; a folder fails here.
                    path.write_bytes(b"".join(pieces))
                    continue
                target = path.resolve()
                if target.parent not in staged_by_folder:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    staged_by_folder[target.parent] = stack.enter_context(scratch_folder(target.parent))
                staged = staged_by_folder[target.parent]
                (staged / target.name).touch(mode)
                with (staged / target.name).open("wb") as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())
                paths_by_staged.setdefault(staged, {})[target.name] = path
        for folder, staged in staged_by_folder.items():
            first, *others = paths = paths_by_staged[staged]
            with reporting_write_errors(paths[first]):
                if others:
                    swap_in(staged, paths, paths)
                else:
                    (staged / first).replace(folder / first)


def _stage(staged: Path, content_by_name: Mapping[str, str | bytes]) -> None:
    """Write files into a scratch folder. Names are relative, with forward slashes."""
    for name, content in content_by_name.items():
        path, data = staged / name, content.encode() if isinstance(content, str) else content
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        if data.startswith(b"#!"):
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
    recover(folder)
    with reporting_write_errors(folder):
        for name in names:
            path = folder / name
            blocked = next((parent for parent in path.parents if parent.exists() and not parent.is_dir()), None)
            if blocked or (os.path.lexists(path) and (name not in replaceable or path.is_dir())):
                message = "this is in the way, and would be lost; move it, or choose another folder"
                raise file_error(blocked or path, None, "unwritable", message)


def replace_files(folder: Path, content_by_name: Mapping[str, str | bytes], replaceable: Collection[str]) -> None:
    """Put the new files in place of the `replaceable` ones, and keep all others. On any failure nothing changes."""
    refuse_overwrite(folder, content_by_name, replaceable)
    with reporting_write_errors(folder):
        folder = folder.resolve()
        folder.parent.mkdir(parents=True, exist_ok=True)
        is_new = not folder.exists()
        with scratch_folder(folder.parent if is_new else folder) as staged:
            _stage(staged, content_by_name)
            if is_new:
                staged.rename(folder)
            else:
                swap_in(staged, content_by_name, replaceable)
