"""A model with groups or phases as it is shown: in the user's own lines, with tables of constants abridged."""

import re
from collections.abc import Sequence

from pymc_frem.network.expression import NAME, WORD
from pymc_frem.network.groups import Groups
from pymc_frem.network.printing import as_latex
from pymc_frem.tables.entries import entry, split_entry

_MOST_CELLS = 6  # of one constant that are shown in full
_CELL = re.compile(rf"({NAME})\s*=\s*[-+0-9.eE]+")
_SIGNS = {"<->": r"\rightleftharpoons", "<=>": r"\Leftrightarrow", "->": r"\to", "=>": r"\Rightarrow", "@": "&&"}
_SIGNS |= {"**": r"\wedge", "^": r"\wedge", "*": r"\cdot", "<=": r"\le", ">=": r"\ge", "<": r"\lt", ">": r"\gt"}
_SIGNS |= {" ": r"\,", "∅": r"\emptyset"} | {sign: "\\" + sign for sign in "#$%&_{}"} | {"\\": r"\backslash"}
_TOKEN = re.compile("|".join([r"\bsum(?=\s*\()", NAME, *map(re.escape, _SIGNS)]))


def short_lines(lines: Sequence[str], groups: Groups) -> list[str]:
    """Return the lines, with one in place of all those that give a large table of constants."""
    tables: dict[str, list[str]] = {}
    for line in lines:
        if (match := _CELL.fullmatch(line)) and (parts := split_entry(match[1]))[1]:
            tables.setdefault(parts[0], []).append(line)
    shown: dict[str, str] = {}
    for base, cells in tables.items():
        if len(cells) > _MOST_CELLS:
            shown |= dict.fromkeys(cells, f"{entry(base, groups.dims.get(base, ()))}: {len(cells):,} constants")
    abridged = set(shown.values())
    rows = [shown.get(line, line) for line in lines]
    return [row for row in rows if row not in abridged] + sorted(abridged)


def _latex(token: re.Match[str]) -> str:
    if not re.match(WORD, token[0]):
        return f" {_SIGNS[token[0]]} "
    if token[0] == "sum" and token.string[token.end() :].lstrip().startswith("("):
        return r"\sum "
    base, labels = split_entry(token[0])
    return as_latex(base) + ("_{" + ", ".join(map(as_latex, labels)) + "}" if labels else " ")


def short_latex(lines: Sequence[str]) -> str:
    """Typeset the lines sign by sign, with labels as subscripts."""
    return "$$\\begin{aligned}" + r" \\ ".join("&" + _TOKEN.sub(_latex, line) for line in lines) + "\\end{aligned}$$"
