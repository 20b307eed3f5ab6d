"""Users' files as text."""

import os
import re
from pathlib import Path


def read_bytes(path: str | os.PathLike[str], error: type[ValueError], limit: int) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = b"" if os.fstat(file.fileno()).st_size > limit else file.read(limit + 1)
            if max(len(content), os.fstat(file.fileno()).st_size) > limit:
                raise error(f"{os.fspath(path)} is larger than the limit of {limit // 10**6} MB.")
    except OSError as problem:
        raise error(f"Cannot read {os.fspath(path)[:200]}: {problem.strerror}.") from None
    return content


def read_text(path: str | os.PathLike[str], error: type[ValueError], limit: int) -> str:
    try:
        return read_bytes(path, error, limit).decode("utf-8-sig")
    except UnicodeDecodeError as problem:
        raise error(f"{os.fspath(path)} is not UTF-8 text (byte {problem.start}).") from None


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them, whichever system saved the file."""
    return re.split(r"\r\r?\n|[\r\n\u2028\u2029]", text)
