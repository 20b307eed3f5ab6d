"""Users' files: read as text whichever system saved them, and written so that a failure damages nothing."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
FilePath = str | os.PathLike[str]
_SNIFFED = 4000  # bytes at the start of a file, which are enough to recognise UTF-16


def read_bytes(path: FilePath, error: type[ValueError], limit: int) -> bytes:
    """Read a file of at most `limit` bytes, and raise `error` if that fails."""
    try:
        with Path(path).expanduser().open("rb") as file:
            content = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            if max(len(content), os.fstat(file.fileno()).st_size) > limit:
                raise error(f"{os.fspath(path)} is larger than the limit of {limit // 10**6} MB.")
    except OSError as problem:
        raise error(f"Cannot read {os.fspath(path)[:200]}: {problem.strerror}.") from None
    return content


def decode(content: bytes, source: str, error: type[ValueError], encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be guessed, so that letters beyond ASCII may be wrong."""
    marked = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    # UTF-16 with no mark shows itself by a zero in every other byte.
    even, odd = content[:_SNIFFED:2].count(0), content[1:_SNIFFED:2].count(0)
    if marked is None and max(even, odd) > len(content[:_SNIFFED]) / 4 > 4 * min(even, odd):
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text, guessed = content.decode(marked or "utf-8"), False
    except LookupError:
        raise error(f"{encoding!r} is not the name of an encoding.") from None
    except UnicodeError as problem:
        if marked is not None:
            raise error(f"{source} is not {marked} text: {problem}.") from None
        text, guessed = _guess(content), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = len(split_lines(text[: text.index("\0")]))
        raise error(f"{source} is not a text file: line {line} holds a NUL byte.")
    return text, guessed


def _guess(content: bytes) -> str:
    """Decode as Windows-1252. In text that is mostly UTF-8 only stray bytes are, so a name keeps one spelling."""

    def western(part: bytes) -> str:
        # Five bytes have no meaning in Windows-1252. They must stay distinct, as they may tell labels apart.
        return part.decode("cp1252", "backslashreplace")

    text, stray = content.decode("utf-8", "surrogateescape"), re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(text)) > len(text) - len(text.encode("ascii", "ignore")):
        return western(content)
    return stray.sub(lambda byte: western(byte[0].encode("utf-8", "surrogateescape")), text)


def split_lines(text: str) -> list[str]:
    """Split text into lines as an editor numbers them, whichever system saved the file."""
    return re.split(r"\r\r?\n|[\r\n\u2028\u2029]", text)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a file to write beside `path`, which takes its place only once it is whole."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise OSError(0, "it is not a regular file", os.fspath(path))
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
