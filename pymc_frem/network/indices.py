"""Indices, the lines that declare them, and text in which they stand for labels."""

import itertools
import math
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.expression import NAME, WORD
from pymc_frem.tables.entries import Labels, entry, split_entry
from pymc_frem.tables.numerals import label_key
from pymc_frem.tables.table import listed

Indices = Mapping[str, Labels]
Binding = Mapping[str, int]  # the position of each index among its labels
_WORDS = rf"{WORD}(?:\s*+,\s*+{WORD})*+"
_FOR = re.compile(rf"for\s++({_WORDS})\s++in\s++([^@]*)")
_RUN = re.compile(r"([0-9]{1,9})\s*\.\.\s*([0-9]{1,9})")
_LABEL = re.compile(r"(?!.*\.\.)[<>≤≥]?\w[\w.+-]{0,39}")
_SHIFTED = re.compile(rf"({WORD})(?:\s*([-+])\s*([0-9]{{1,9}}))?")
_TOKEN = re.compile(
    r'(?P<other>"(?:[^"\\]|\\.)*+"?|(?<=[0-9.])[eE][-+][0-9])'  # a quoted level, or the exponent of a number
    r"|(?P<sum>sum\s*+\()"
    rf"|(?P<over>(?:for\s++{_WORDS}\s*+){{1,9}}\))"
    rf"|(?P<name>{NAME})"
    r"|[()]"
)
_SUM = re.compile(r"\bsum\s*+\(")


def read_indices(line: str, indices: dict[str, Labels]) -> bool:
    """Add the indices of a line like `for a, b in child, adult`, and tell whether it is one."""
    if not (match := _FOR.fullmatch(line)):
        return False
    labels: list[str] = []
    for part in map(str.strip, match[2].split(",")):
        if run := _RUN.fullmatch(part):
            if int(run[1]) > int(run[2]):
                raise ModelError(f"{part} has no label; the lower end comes first")
            labels += map(str, range(int(run[1]), int(run[2]) + 1)[: _limits.LABELS + 1])
        elif _LABEL.fullmatch(part):
            labels.append(part)
        else:
            raise ModelError(
                f"{part[:40]!r} is not a label. Labels have commas between them and no spaces within, as in "
                "`for a in child, adult`, `for a in 0-4, 5-64, 65+` or `for k in 1..5`"
            )
        if len(labels) > _limits.LABELS:
            raise ModelError(f"the limit is {_limits.LABELS:,} labels for an index")
    if len(set(map(label_key, labels))) < len(labels):
        raise ModelError("a label is listed twice")
    for index in re.findall(WORD, match[1]):
        if index in indices:
            raise ModelError(f"the index {index!r} is already declared")
        indices[index] = tuple(labels)
    if both := [label for known in indices.values() for label in known if label in indices]:
        raise ModelError(f"{both[0]!r} is both an index and a label; rename the index")
    return True


def has_sum(text: object) -> bool:
    return isinstance(text, str) and bool(_SUM.search(text))


def between_commas(text: str) -> list[str]:
    """Split text at the commas that are not within brackets or quotes."""
    cuts, depth = [-1], 0
    for mark in re.finditer(r'"(?:[^"\\]|\\.)*+"?|[][(),]', text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and not depth:
            cuts.append(mark.start())
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise([*cuts, len(text)])]


class Slot(NamedTuple):
    """An index within brackets, and the number of labels by which it is shifted."""

    name: str
    shift: int


class Entry(NamedTuple):
    """A name with brackets, each of whose slots is a label or an index."""

    base: str
    slots: tuple[str | Slot, ...]


class _Sum(NamedTuple):
    over: tuple[str, ...]
    term: "Template"


def read_entry(name: str, indices: Indices, phased: Container[str] = ()) -> Entry:
    """Read what stands in a name's brackets. One of the `phased` bases may end in the number of a phase."""
    base, texts = split_entry(name)
    slots: list[str | Slot] = []
    for k, text in enumerate(texts, 1):
        match = _SHIFTED.fullmatch(text)
        is_phase = base in phased and k == len(texts) and text.isdecimal()
        if is_phase or (text not in indices and any(text in labels for labels in indices.values())):
            slots.append(text)
        elif match and match[1] in indices:
            slots.append(Slot(match[1], int(match[2] + match[3]) if match[2] else 0))
        elif indices:
            labels = dict.fromkeys(itertools.chain(*indices.values()))
            raise ModelError(
                f"in {name}, {text!r} is neither a label nor an index. The labels are {listed(labels)}, and the "
                f"indices {listed(indices)}"
            )
        else:
            raise ModelError(f"in {name}, {text!r} is not declared. That takes a line like `for a in child, adult`")
    return Entry(base, tuple(slots))


class Template:
    """Text that stands once for each label of its free indices."""

    def __init__(self, parts: Sequence["str | Entry | _Sum"], indices: Indices) -> None:
        self._parts = parts
        self._indices = indices
        self.entries: list[Entry] = []  # with those within sums
        self.free: dict[str, range] = {}  # the positions at which each index runs off no end
        self.size = 1  # about the number of names, once its sums are written out
        self.depth: int = max((part.term.depth + 1 for part in parts if isinstance(part, _Sum)), default=0)
        for part in parts:
            if isinstance(part, Entry):
                self.entries.append(part)
                self.size += 1
                for index, shift in (slot for slot in part.slots if isinstance(slot, Slot)):
                    self._narrow(index, range(-shift, len(indices[index]) - shift))
            elif isinstance(part, _Sum):
                self.entries += part.term.entries
                self.size += part.term.size * part.term.count(part.over)
                for index in (index for index in part.term.free if index not in part.over):
                    self._narrow(index, part.term.free[index])

    def _positions(self, index: str) -> range:
        return self.free.get(index, range(len(self._indices[index])))

    def _narrow(self, index: str, allowed: range) -> None:
        before = self._positions(index)
        self.free[index] = range(max(before.start, allowed.start), min(before.stop, allowed.stop))

    def count(self, over: Sequence[str]) -> int:
        return math.prod(len(self._positions(index)) for index in over)

    def bindings(self, over: Sequence[str]) -> Iterator[Binding]:
        for positions in itertools.product(*map(self._positions, over)):
            yield dict(zip(over, positions, strict=True))

    def fill(self, binding: Binding) -> str:
        """Write the text out for one position of each free index."""
        texts = []
        for part in self._parts:
            if isinstance(part, str):
                texts.append(part)
            elif isinstance(part, Entry):
                labels = (
                    slot if isinstance(slot, str) else self._indices[slot.name][binding[slot.name] + slot.shift]
                    for slot in part.slots
                )
                texts.append(entry(part.base, labels))
            else:
                texts.append(total([part.term.fill({**binding, **inner}) for inner in part.term.bindings(part.over)]))
        return "".join(texts)


def total(terms: Sequence[str]) -> str:
    """Write a sum as a balanced tree, since a chain of many terms would pass the limit on depth."""
    if len(terms) < 2:
        return f"({terms[0] if terms else 0})"
    half = (len(terms) + 1) // 2
    return f"({total(terms[:half])} + {total(terms[half:])})"


def read_template(text: str, indices: Indices, phased: Container[str] = ()) -> Template:
    """Find the entries and the sums in any text. All else in it is kept as it stands."""
    parts: list[str | Entry | _Sum] = []
    opened: list[int | None] = []  # for each open bracket, where its term starts among the parts if it is a sum's
    words: set[str] = set()
    at = 0
    for token in _TOKEN.finditer(text):
        parts.append(text[at : token.start()])
        at = token.end()
        if token["name"] and token[0].endswith("]"):
            parts.append(read_entry(token[0], indices, phased))
        elif token["sum"] and indices:
            opened.append(len(parts))
        elif token["over"] and opened and (start := opened[-1]) is not None:
            opened.pop()
            parts[start:] = [_sum(token[0], Template(parts[start:], indices), indices)]
        else:
            parts.append(token[0])
            words.add(token[0])
            if token[0].endswith("("):
                opened.append(None)
            elif token[0].endswith(")") and opened and opened.pop() is not None:
                raise ModelError("a sum ends with its index, as in `sum(I[b] for b)`")
    if any(start is not None for start in opened):
        raise ModelError("the brackets do not match")
    template = Template([*parts, text[at:]], indices)
    for slot in (slot for found in template.entries for slot in found.slots):
        if isinstance(slot, Slot) and slot.name in words:
            raise ModelError(
                f"the index {slot.name!r} also stands outside brackets. If that is a parameter, rename it. For a "
                f"number that goes with each label, use a constant such as `size[{slot.name}]`"
            )
    return template


def _sum(ending: str, term: Template, indices: Indices) -> _Sum:
    over = tuple(word for word in re.findall(WORD, ending) if word != "for")
    if not over or len(set(over)) < len(over) or any(index not in indices for index in over):
        raise ModelError(f"a sum runs over different indices of {listed(indices)}, not `{ending[:-1].strip()}`")
    if term.size * term.count(over) > _limits.EXPRESSION_TOKENS:
        raise ModelError(f"the sum would have more than {_limits.EXPRESSION_TOKENS} parts")
    if term.depth >= _limits.EXPRESSION_DEPTH:
        raise ModelError(f"the expression is more than {_limits.EXPRESSION_DEPTH} operations deep")
    return _Sum(over, term)
