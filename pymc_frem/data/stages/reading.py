"""A column of stages bound to a network: its labels, where each path starts, and whether its rows can happen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.distributions import label_text
from pymc_frem.data.lines import Lines, from_t0, place_of
from pymc_frem.data.noise import Misclassification
from pymc_frem.data.observations import Observations
from pymc_frem.data.stages.options import EVERY_PATH, Staging
from pymc_frem.data.stages.panel import EMPTY, Panel, moves_of
from pymc_frem.kernels.stages.filtering import follow
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.tables.cells import refuse_cells
from pymc_frem.tables.numerals import MISSING, label_key
from pymc_frem.tables.table import listed


class _Names:
    """Finds the stages that a name stands for: as one of the user's labels, or else as a species."""

    def __init__(self, staging: Staging, species: Sequence[str]) -> None:
        self._species = list(species)
        self._stages = {name: [name] for name in species} | staging.labels
        for label, stages in staging.labels.items():
            if unknown := [name for name in stages if name not in species]:
                raise DataError(
                    f"`columns` maps the label {label!r} to {listed(unknown)}, but the species are {listed(species)}."
                )
            if label in species and stages != [label]:
                raise DataError(f"`columns` gives the label {label!r} another meaning, but it is a species' own name.")

    def find(self, name: str) -> list[int]:
        """Return no stage for an unknown name. Letter case is overlooked where that confuses none."""
        known = self._stages
        near = [name] if name in known else [other for other in known if other.casefold() == name.casefold()]
        return [self._species.index(stage) for stage in known[near[0]]] if len(near) == 1 else []

    def some(self, name: str, option: str) -> list[int]:
        if not (stages := self.find(name)):
            raise DataError(f"{option} has {name!r}, but the stages are {listed(self._species)}.")
        return stages

    def one(self, name: str, option: str) -> int:
        if len(stages := self.some(name, option)) > 1:
            raise DataError(f"{option} has {name!r}, which stands for several stages. It takes single stages.")
        return stages[0]


def _first_phases(seen: Observations, species: Sequence[str]) -> np.ndarray:
    """Return the stage (stages,) with which each one's wait begins. One that is no later phase is its own."""
    return np.array([species.index(seen._later_phases.get(name, name)) for name in species])


def _who(seen: Observations, path: int) -> str:
    return f"path {seen._labels[path]}" if seen._labelled else "the path"


def _codes(seen: Observations, column: str, names: _Names, species: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return the labels, and the code of each of the sorted rows."""
    import pandas as pd

    table = seen._table
    labels = list(species)
    which, cells = pd.factorize(table.columns[column][seen._rows], use_na_sentinel=False)
    codes = []
    for k, text in enumerate(label_key(cell, table.decimal or ".") for cell in cells.tolist()):
        if text.casefold() in MISSING and not names.find(text):
            codes.append(EMPTY)
            continue
        if not names.find(text):
            bad = np.isin(np.arange(len(table.columns[column])), seen._rows[which == k])
            who = _who(seen, seen._path[seen._rows == bad.argmax()][0])
            fault = (
                f"is no species. The species are {listed(species)}. Say what the label stands for, as in "
                f"`Observations(..., columns={{{text[:40]!r}: {species[0]!r}}})`, with a list if it is censored"
            )
            escaped = (part.replace("{", "{{").replace("}", "}}") for part in (f"the stage of {who}, ", fault))
            refuse_cells(table, column, bad, "{!r}, ".join(escaped))
        labels += [text] * (text not in labels)
        codes.append(labels.index(text))
    return labels, np.array(codes)[which]


def _unread_panel(seen: Observations, staging: Staging, kinetics: Kinetics, names: _Names) -> Panel:
    """Make the panel of the table's rows, as yet without starts and arrivals."""
    moves, is_move = moves_of(kinetics)
    stages = np.arange(len(kinetics.species))
    if not is_move.all():
        raise ModelError(
            f"With `state` each path is one individual, so every reaction must move it from one stage to another, as "
            f"in `Well -> Ill`. {kinetics.lines[is_move.argmin()]!r} does not. Give death a stage of its own."
        )
    labels, code = _codes(seen, staging.column, names, kinetics.species)
    labels += [label for label, stages in staging.labels.items() if label not in labels and len(stages) > 1]
    members = np.array([*(np.isin(stages, names.find(label)) for label in labels), stages >= 0])
    listed_exact = [] if isinstance(staging.exact, bool) else staging.exact
    timed = np.isin(stages, [s for name in listed_exact for s in names.some(name, "`exact`")]) | (staging.exact is True)
    timed &= _first_phases(seen, kinetics.species) == stages  # nobody sees a later phase begin
    # If arrivals could also go unrecorded in a stage that is left again, the likelihood could grow without bound.
    barred = timed[moves[1]] & (np.isin(moves[1], moves[0]) | (staging.exact is True))
    noise = seen._noise.get(staging.column)
    misread = tuple(
        (names.one(true, "Misclassification"), names.one(recorded, "Misclassification"), chance)
        for true, chances_of in (noise.chances if isinstance(noise, Misclassification) else {}).items()
        for recorded, chance in chances_of.items()
    )
    for k, (true, recorded, _) in enumerate(misread):
        pair = f"{kinetics.species[true]!r} as {kinetics.species[recorded]!r}"
        if true == recorded or (true, recorded) in [entry[:2] for entry in misread[:k]]:
            raise DataError(f"Misclassification reads {pair} needlessly or twice. The rest is recorded rightly.")
        if timed[true] or timed[recorded]:
            raise DataError(f"Misclassification reads {pair}, but a stage in `exact` is always recorded rightly.")
    return Panel(tuple(labels), members, moves, timed, barred, misread, code, code < EMPTY, np.empty((0, len(stages))))


def _without_repeats(seen: Observations, panel: Panel, lines: Lines) -> Lines:
    """Merge the rows that repeat the one before, unless each is a reading that may have gone wrong."""
    noisy = ~panel.sure & bool(panel.misread)
    again = lines.simultaneous & (np.diff(panel.code, prepend=EMPTY) == 0) & (panel.code != EMPTY) & ~noisy[panel.code]
    if again.any():
        row = int(again.argmax())
        first, second = (seen._table.place(lines.rows[k]) for k in (row - 1, row))
        more = f", as were {again.sum() - 1:,} more repeats" * bool(again.sum() > 1)
        warn(f"In {seen._table.source}, {second} repeats {first}. They were merged{more}.", UserWarning)
    return lines.with_last_covariates(again).take(~again)


def _scores_first_labels(seen: Observations, panel: Panel) -> bool:
    """A first label is taken as given, unless it may be wrong or it tells of unknowns in `initial`."""
    return bool(panel.misread or seen._initial)


def _first_stages(seen: Observations, staging: Staging, names: _Names, panel: Panel, heads: Lines) -> np.ndarray:
    """Return each path's chances of its first stage. What its first row says for certain is taken as given."""
    given = np.full((len(heads), len(panel.timed)), np.nan)
    by_path = staging.starts.keys() - {EVERY_PATH}
    paths = {label_text(x): k for k, x in enumerate(seen._labels.tolist())} if by_path else {}
    for label, shares in staging.starts.items():
        row = np.zeros(given.shape[1])
        np.add.at(row, [names.one(name, "`initial`") for name in shares], list(shares.values()))
        if label in by_path and label not in paths:
            raise DataError(f"`initial` has the path {label!r}, which is not among {listed(seen._labels.tolist())}.")
        given[paths.get(label, slice(None))] = row
    code = np.nan_to_num(heads.values[:, 0], nan=EMPTY).astype(int)
    allowed = panel.allowed[code]
    unsaid = np.isnan(given[:, 0])
    first = allowed & (_first_phases(seen, panel.labels[: given.shape[1]]) == np.arange(given.shape[1]))
    given[unsaid] = np.where(first.any(axis=1, keepdims=True), first, allowed)[unsaid]
    if (bad := unsaid & (given.sum(axis=1) > 1) | ~(given * allowed).any(axis=1)).any():
        p = int(bad.argmax())
        subject = f"In {place_of(seen, heads.rows[p])}: the first stage of {_who(seen, p)}"
        if unsaid[p]:
            raise DataError(
                f"{subject} is not known for certain, and the likelihood is conditional on it. Pass "
                f"`Observations(..., initial={panel.labels[0]!r})`, or a dict with the chance of each stage."
            )
        label = panel.labels[code[p]]
        raise DataError(f"{subject} is {label!r}, which `initial` rules out. If that holds earlier, pass `t0`.")
    given *= allowed | _scores_first_labels(seen, panel)
    return given / given.sum(axis=1, keepdims=True)


def _with_arrivals(seen: Observations, kinetics: Kinetics, panel: Panel, lines: Lines) -> Panel:
    """Mark the rows that are arrivals, and refuse the first row that cannot follow from those before it."""
    live = kinetics.forward.scale != 0
    between = panel.ways(live & ~panel.barred)
    direct = np.zeros_like(between)
    direct[*panel.moves[:, live]] = True
    arrival = np.zeros(len(lines), bool)
    model = between, direct, panel.timed[_first_phases(seen, kinetics.species)], panel.allowed, panel.first
    impossible = follow(*model, lines.path.astype(np.int64), lines.time.astype(float), panel.code, arrival)
    ended = ~(panel.allowed & ~panel.absorbing).any(axis=1)[panel.code[:-1]] & (np.diff(lines.path) == 0)
    if (row := int(impossible)) == len(lines):
        lingering = panel.allowed[panel.code[:-1][ended]].any(axis=0)
        return replace(panel, arrival=arrival, lingering=tuple(np.flatnonzero(lingering).tolist()))

    def told(k: int) -> str:
        what = "no stage" if panel.code[k] == EMPTY else repr(panel.labels[panel.code[k]])
        return f"{what} at time {lines.time[k]:.15g}"

    if ended[row - 1]:
        fault = "which is absorbing: no other stage can follow it. Check or remove the later rows"
    elif lines.time[row] == lines.time[row - 1] and not arrival[row]:
        hint = "" if seen._labelled else ". If these are different individuals, pass `Observations(..., path=column)`"
        fault = f"and cannot be in two stages at once{hint}"
    else:
        fault = "and the network has no way from where it can then be"
        fault += ", as each arrival in a stage of `exact` is a row" * bool(panel.barred.any())
        fault += ". If a stage may be recorded wrongly, pass `Misclassification` as its noise" * (not panel.misread)
    raise DataError(
        f"In {place_of(seen, lines.rows[row])}: {_who(seen, lines.path[row])} has {told(row)} after {told(row - 1)}, "
        f"{fault}."
    )


def _coarse_labels(panel: Panel, heads: np.ndarray) -> tuple[int, ...]:
    """Find the labels of several stages that no row tells apart. A first row may say more, as it is no outcome."""
    used = panel.members[np.unique(np.delete(panel.code, heads))]
    members = panel.members[:-1]
    sizes = members.sum(axis=1)
    within = ~(used @ ~members.T) & (used.sum(axis=1)[:, None] < sizes)
    return tuple(np.flatnonzero((sizes > 1) & ~within.any(axis=0)).tolist())


def read_panel(seen: Observations, kinetics: Kinetics, covariates: np.ndarray) -> tuple[Lines, Panel]:
    """Return the rows, whose one column of values holds the codes, and their panel."""
    staging = seen._staging
    assert staging is not None
    names = _Names(staging, kinetics.species)
    panel = _unread_panel(seen, staging, kinetics, names)
    codes = np.where(panel.code == EMPTY, np.nan, panel.code)[:, None]
    lines = from_t0(seen, _without_repeats(seen, panel, Lines(seen._path, seen._time, codes, seen._rows, covariates)))
    heads = lines.heads
    first = _first_stages(seen, staging, names, panel, lines.take(heads))
    written = {kinetics.species[names.one(name, "`initial`")]: prior for name, prior in seen._initial.items()}
    if len(written) < len(seen._initial):
        raise DataError(f"`initial` names a stage twice among {listed(seen._initial)}.")
    seen._initial = written
    if _scores_first_labels(seen, panel):  # as the ends of intervals of length 0
        code = lines.values[heads, 0]
        scored = ~np.isnan(code) & ~(panel.sure[np.nan_to_num(code).astype(int)] & (first.max(axis=1) == 1))
        lines = lines.doubled(heads[scored], np.ones(1, bool))
    code = np.nan_to_num(lines.values[:, 0], nan=EMPTY).astype(np.int64)
    panel = _with_arrivals(seen, kinetics, replace(panel, code=code, first=first), lines)
    return lines, replace(panel, coarse=_coarse_labels(panel, lines.heads))
