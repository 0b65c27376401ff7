"""A file's text, in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from wanloom.errors import InputError, Problem

MAX_FILE_BYTES = 512 * 2**20
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def file_error(path: Path, line: int | None, code: str, message: str) -> InputError:
    return InputError(Problem(code, message, file=str(path), line=line))


def read_text(path: Path, *, may_be_empty: bool = False) -> str:
    """The text with every line ending as a newline. Raises InputError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise file_error(path, None, "unreadable", f"can't read the file: {error.strerror}") from None
    return as_text(path, data, may_be_empty=may_be_empty)


def as_text(path: Path, data: bytes, *, may_be_empty: bool = False) -> str:
    if len(data) > MAX_FILE_BYTES:
        raise file_error(path, None, "too-large", f"the file is above the limit of {MAX_FILE_BYTES >> 20} MiB")
    if data.startswith(_WORKBOOK_MARKS):
        raise file_error(path, 1, "not-text", "this is a workbook or an archive; save it as text, such as CSV")
    text = _decode(path, data).removesuffix("\x1a")
    if "\r" in text:  # The pattern alone takes seconds on a large plan.
        text = re.sub(r"\r+\n|\r", "\n", text)
    if "\0" in text:
        raise file_error(path, text.count("\n", 0, text.index("\0")) + 1, "not-text", "this is not a text file")
    if not text.strip() and not may_be_empty:
        raise file_error(path, 1, "empty", "the file is empty")
    return text


def _decode(path: Path, data: bytes) -> str:
    encodings = [name for mark, name in _ENCODING_BY_MARK.items() if data.startswith(mark)][:1]
    if not encodings and len(data) > 1 and 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise file_error(path, line, "not-text", "the text is in an unknown encoding; save it as UTF-8")
