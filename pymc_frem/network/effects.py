"""Log-linear effects of covariates on rates, which `ReactionNetwork.with_effects` writes for the user."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.network.covariates import texts_of
from pymc_frem.network.declarations import Declarations, range_text
from pymc_frem.network.expression import Expression, call, is_name
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.spreading import among
from pymc_frem.tables.cells import is_empty, refuse_cells
from pymc_frem.tables.entries import entry, split_entry
from pymc_frem.tables.headers import TIME_NAMES, find_column, match_species
from pymc_frem.tables.margins import without_margins
from pymc_frem.tables.numerals import MISSING, TRUTH, plain_text, read_number
from pymc_frem.tables.table import Table, listed, read_table

_MOST_EFFECTS = 80  # on one rate; their sum must stay within the depth of an expression


def _names(given: Any, option: str) -> list[str]:
    chosen = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not chosen or not all(isinstance(name, str) for name in chosen) or len(set(chosen)) < len(chosen):
        raise ModelError(f"`{option}` must be a name, or a list of different names.")
    return chosen


def _targets(parameters: Parameters, on: Any) -> list[str]:
    """Return the parameters that get effects."""
    if on is None:
        if not (rates := [name for name, is_rate in zip(parameters.names, parameters.is_rate, strict=True) if is_rate]):
            raise ModelError("No parameter multiplies a whole propensity. Say in `on` which ones get the effects.")
        return rates
    chosen = [one for name in _names(on, "on") for one in among(name, parameters.names) or [name]]
    for name in (chosen := list(dict.fromkeys(chosen))):
        if name not in parameters.names:
            raise ModelError(f"`on` has {name!r}, which is not one of: {', '.join(parameters.names) or 'none'}.")
        if ends := parameters.declared.ranges.get(name):
            raise ModelError(
                f"An effect multiplies a positive parameter, but {name!r} has the range {range_text(ends)}. Write its "
                "effects into the law yourself."
            )
    return chosen


def _word(text: str) -> str:
    """Make any text fit to end a name."""
    return "_".join("".join(c if re.match(r"\w", c) and f"_{c}".isidentifier() else " " for c in text).split())


def _as_name(column: str) -> str:
    """Return the name by which a law reads a column. Spaces and a unit are dropped, as they are for a species."""
    name = "_".join(re.sub(r"[(\[].*[)\]]$", "", plain_text(column)).split())
    if not is_name(name):
        raise ModelError(
            f"{column[:60]!r} cannot be the name of a covariate. Rename it, or use `Observations(..., columns=...)`."
        )
    return name


def _levels(data: Any, names: list[str]) -> dict[str, tuple[str, ...]]:
    """Return the levels that each column holds, or none for numbers."""
    if isinstance(table := getattr(data, "_table", None), Table):  # Observations, which this part cannot import
        columns = data._columns
    else:
        table = read_table(data)
        columns = {name: name for name in table.columns}
        if (time := find_column(table, columns, TIME_NAMES)) is not None:  # a unit must not become a level
            table = without_margins(table, time, find_column(table, columns, ("path",)))
    columns = match_species(table, columns, names)
    if lacking := [name for name in names if name not in columns]:
        raise DataError(
            f"In {table.source}, there is no column for the covariate {listed(lacking)}. Its columns are: "
            f"{listed(columns)}."
        )
    return {name: _levels_of(table, columns[name]) for name in names}


def _query_spellings(table: Table, column: str, levels: list[str]) -> None:
    """Ask about levels that are one word but for letter case, or spaces and marks between their parts."""
    first: dict[str, str] = {}
    for level in levels:
        # A sign at the end, as in A+ and A-, means something, and so does a mark between digits.
        key = re.sub(r"[\s_]+|(?<=[^\W\d])[-.](?=\w)|\.$", "", level).casefold()
        if (other := first.setdefault(key, level)) != level:
            warn(
                f"In {table.source}, the column {column!r} has the levels {other[:40]!r} and {level[:40]!r}. Is that "
                "one level, typed in two ways? Each gets an effect of its own. If they do differ, declare the "
                "covariate and its levels in the model.",
                UserWarning,
            )


def _levels_of(table: Table, column: str) -> tuple[str, ...]:
    categories = table.categories or {}
    if is_empty(table, column):
        raise DataError(f"In {table.source}, the column {column!r} is empty.")
    if column not in categories and table.columns[column].dtype != object:
        return ()
    texts = texts_of(table, column)
    present = set(texts) - {""}
    if column in categories:
        order = texts_of(replace(table, columns={column: categories[column]}), column)
        levels = [text for text in dict.fromkeys(order) if text in present]
    else:
        words = {text for text in present if read_number(text, table.decimal or ".") is None}
        if all(text.casefold() in TRUTH for text in words):
            return ()
        # Among words, "none" is a treatment rather than a gap.
        levels = sorted(text for text in present if text.casefold() not in MISSING - {"none"})
        worded = np.array([text in words for text in texts])
        if 2 * worded.sum() < sum(text.casefold() not in MISSING for text in texts):  # a slip must not make levels
            fault = "{!r} is not a number, as most of the column is; if these are levels, declare them in the model"
            refuse_cells(table, column, worded, fault)
    if len(levels) < 2:
        raise DataError(f"In {table.source}, the column {column!r} has only the level {listed(levels)}, so no effect.")
    _query_spellings(table, column, levels)
    if table.guessed and (odd := [text for text in levels if not text.isascii()]):
        warn(
            f"{table.source} is not UTF-8, and was read as Windows-1252. If a level like {odd[0][:40]!r} looks wrong, "
            "pass `encoding` to `Observations`.",
            UserWarning,
        )
    return tuple(levels)


def effects(
    parameters: Parameters, others: Iterable[str], covariates: Any, on: Any, data: Any
) -> tuple[dict[str, Expression], Declarations]:
    """Return what takes the place of each rate, and the new declarations. The `others` are names that are in use."""
    declared, targets, taken = parameters.declared, _targets(parameters, on), {*others, *parameters.names}
    names = _names([_as_name(column) for column in _names(covariates, "covariates")], "covariates")
    if clash := [name for name in names if name in taken]:
        raise ModelError(f"The covariate {clash[0]!r} has the name of a species, a parameter or a definition.")
    new = [name for name in names if name not in declared.conditions]
    if clash := [name for name in new if name in ("time", "path")]:
        raise ModelError(f"A covariate cannot be called {clash[0]!r}. For a trend, declare `time: t` and pass 't'.")
    levels = declared.covariates | (dict.fromkeys(new, ()) if data is None else _levels(data, new))
    terms: list[tuple[str, Expression]] = []
    for name in names:
        if not levels.get(name):
            terms.append((name, name))
        for k, level in enumerate(levels.get(name, ())[1:], 1):
            terms.append((f"{name}_{_word(level) or k}", call("==", name, float(k))))
    if not 0 < len(terms) <= _MOST_EFFECTS:
        raise ModelError(f"These covariates would give each rate {len(terms):,} effects, not 1 to {_MOST_EFFECTS}.")
    taken |= {*levels, *declared.conditions}
    ranges, replaced = dict(declared.ranges), dict[str, Expression]()
    for rate in targets:
        products: list[Expression] = []
        for ending, term in terms:
            base, labels = split_entry(rate)
            base += "_" + (_word(ending) if "[" in ending else ending)
            while (name := entry(base, labels)) in taken:
                base += "_"
            taken.add(name)
            ranges[name] = -math.inf, math.inf
            products.append(call("*", name, term))
        replaced[rate] = call("*", rate, call("exp", reduce(lambda a, b: call("+", a, b), products)))
    return replaced, replace(declared, covariates=levels, ranges=ranges)
