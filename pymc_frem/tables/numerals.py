"""Numbers as people write them. A mark that may be a decimal sign or a thousands separator is never guessed."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nat"})
TRUTH = {"true": 1.0, "false": 0.0}
# Full-width forms and invisible marks. NFKC would go too far: it makes 102 of 10².
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_GAPS = " \u00a0\u202f\u2009'’"
_FORMULA = re.compile(r"'*\s*[-+=@＝＋－＠]")  # what a spreadsheet would run, after any marks that stop it
_MARKED = re.compile(r"[-+−]?\d*[.,][\d.,]*(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_PLAINEST = {decimal: re.compile(rf"-?[0-9]+(?:[{decimal}][0-9]+)?") for decimal in ".,"}  # for speed alone
_WRITTEN = {
    decimal: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?", re.ASCII
    )
    for decimal, other in (".,", ",.")
}


def plain_text(text: str) -> str:
    """Return the text with ASCII digits and signs, single plain spaces and nothing invisible."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).translate(_PLAIN)
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
    return " ".join(text.split())


def decimal_sign(cells: Iterable[str]) -> str | None:
    """Return the sign that the cells show to be the decimal one, if they agree on one."""
    signs: set[str] = set()
    shows_nothing = re.compile("[0-9]*").fullmatch
    for text in cells:
        if shows_nothing(text):
            continue
        if _MARKED.fullmatch(cell := plain_text(text)) and not _EITHER.fullmatch(cell):
            fitting = [sign for sign in ".," if read_number(cell, sign) is not None]
            if len(fitting) == 1:
                signs.update(fitting)
                shows_nothing = _PLAINEST[fitting[0]].fullmatch
    return signs.pop() if len(signs) == 1 else None


def ambiguous_mark(cell: str) -> str | None:
    """Return the mark in a cell like 1,234."""
    return match[1] if (match := _EITHER.fullmatch(plain_text(cell))) else None


def read_number(text: str, decimal: str) -> float | None:
    """Read a number with this decimal sign. A missing value gives NaN, and what is no number gives None."""
    if _PLAINEST[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    text = text if text.isascii() else plain_text(text)
    if text.casefold() in MISSING:
        return float("nan")
    if _WRITTEN[decimal].fullmatch(text):
        text = re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", ".")
    elif text.casefold().lstrip("+-") not in ("inf", "infinity"):
        return None
    try:
        return float(text)
    except ValueError:
        return None


def label_key(label: object, decimal: str = ".") -> str:
    """Write a label as plain text, so that the number 1 and the texts "1" and "1.0" are one label."""
    text = plain_text(str(label))
    number = read_number(text, decimal if isinstance(label, str) else ".")
    return text if number is None or not abs(number) < 1e15 else f"{number:.15g}"


def as_inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula. A number needs none."""
    return f"'{text}" if _FORMULA.match(text) and read_number(text, ".") is None else text


def as_written(text: str) -> str:
    """Undo `as_inert`."""
    return text[1:] if text.startswith("'") and as_inert(text[1:]) == text else text
