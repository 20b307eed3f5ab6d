"""New rows of stages: individuals move at the model's rates, and are recorded as the panel says."""

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.data.stages.first_chances import first_chances
from pymc_frem.data.stages.hazards import blocks, finely_sliced, hazards, panel_of
from pymc_frem.data.stages.panel import EMPTY, Panel
from pymc_frem.data.stages.visits import followed, with_rows
from pymc_frem.kernels.stages.individuals import wander


def choose(chances: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return the position along the last axis of `chances` that each `uniform` number falls on."""
    reached = np.cumsum(chances, axis=-1)
    return (reached[..., :-1] <= (uniform * reached[..., -1])[..., None]).sum(axis=-1)


def event_times(series: Series, row: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Return the times of events before each `row`. Rounding must not carry one across an observation."""
    start = series.time[row - 1]
    end = series.time[row]
    return np.clip(start + elapsed, np.nextafter(start, end), end)


def true_stages(
    series: Series, values: np.ndarray, seed: Seed, max_events: int, noted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the stage at each row, at `values` (1 or paths, parameters), and a journal of the `noted` reactions."""
    panel = panel_of(series)
    stages = []
    journals = list[np.ndarray]()
    chances = first_chances(series, values, series.heads)
    first = choose(chances, seed.child("start").generator().random(len(chances)))
    for paths, part in blocks(finely_sliced(series, values[0])):
        stage = first[paths][part.path]
        rates = hazards(part, values if len(values) == 1 else values[paths])
        model = panel.moves, noted, *rates, part.is_head, seed.child(paths[0]).keys(1)[0], float(max_events), stage
        if (count := wander(*model, np.empty((0, 4)))) < 0:
            raise ModelError(
                f"More than {max_events:,} moves were made before {part.describe(-1 - count)}. Check the rates and "
                "their time unit, or raise `max_events`."
            )
        if count + sum(map(len, journals)) > _limits.BRIDGE_EVENTS:
            raise ModelError(f"At these rates there would be more than {_limits.BRIDGE_EVENTS:,} rows of arrivals.")
        journals.append(np.empty((count, 4)))
        if count:
            wander(*model, journals[-1])
            journals[-1][:, 0] += series.heads[paths[0]]
        stages.append(stage)
    return np.concatenate(stages), np.concatenate(journals)


def as_read(
    series: Series, values: np.ndarray, path: np.ndarray, stage: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Draw the stage that is recorded for each true `stage` of a `path`."""
    if not (panel := panel_of(series)).misread:
        return stage
    return choose(panel.readings(series.parameters, values)[path % len(values), stage], generator.random(len(stage)))


def _labelled(panel: Panel, recorded: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Keep each of the labels `like` that covers its `recorded` stage. Otherwise use the table's name for that."""
    names = np.arange(len(panel.timed))
    sizes = panel.members.sum(axis=1)
    for label in np.flatnonzero(sizes[:-1] == 1):
        if label in panel.code:
            names[panel.members[label].argmax()] = label
    names = np.where(sizes[panel.outcomes] > 1, panel.outcomes, names)[recorded]
    return np.where(panel.members[like, recorded] & (sizes[like] >= sizes[names]), like, names)


def draw_rows(
    visits: Series, values: np.ndarray, seed: Seed, max_events: int, arrivals: np.ndarray | None = None
) -> Series:
    """Simulate what is seen at the `visits`, with a row for each exact arrival and none after a final one.

    New arrivals are censored as often as the labels `arrivals` are.
    """
    panel = panel_of(visits)
    generator = seed.child("noise").generator()
    stage, journal = true_stages(visits, values[None], seed, max_events, visits.timed_reactions)
    row, move = journal[:, [0, 2]].astype(int).T
    known = followed(visits)[row] | panel.barred[move]
    row = row[known]
    move = move[known]
    elapsed = journal[known, 1]
    code = _labelled(panel, as_read(visits, values[None], visits.path, stage, generator), panel.code)
    code[visits.heads] = panel.code[visits.heads]
    left, entered = panel.moves[:, move]
    like = entered if arrivals is None or not arrivals.size else generator.choice(arrivals, len(row))
    code = np.insert(code, row, _labelled(panel, entered, like))
    time = np.insert(visits.time, row, event_times(visits, row, elapsed))
    source = np.insert(np.arange(len(stage)), row, row - 1)
    at = row + np.arange(len(row))
    arrival = np.insert(np.zeros(len(stage), bool), row, True)
    # A return to a stage would read as a visit there, unless a row shows that it had been left.
    if (again := panel.allowed[code[at - 1], entered] & ~panel.absorbing[entered]).any():
        at, read = at[again], as_read(visits, values[None], 0 * at[again], left[again], generator)
        code = np.insert(code, at, _labelled(panel, read, read))
        arrival = np.insert(arrival, at, False)
        time = np.insert(time, at, time[at])
        source = np.insert(source, at, source[at])
    path = visits.path[source]
    final = panel.final[code] & (code != EMPTY)
    before = np.cumsum(final) - final
    kept = before == before[np.flatnonzero(np.diff(path, prepend=-1))][path]
    return with_rows(visits, path[kept], time[kept], code[kept], visits.covariates[source[kept]], arrival[kept])
