"""First counts that follow from those of other species, as `"N - I"` does, or from a path's covariates alone."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, Distribution, Prior, Remainder, Rounded, label_text, species_read
from pymc_frem.data.lines import Lines, noisy_species, place_of
from pymc_frem.data.observations import Observations
from pymc_frem.network.declarations import Declarations
from pymc_frem.network.expression import Expression, evaluate, substitute
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.printing import as_text


def with_remainders(
    seen: Observations, kinetics: Kinetics, declared: Declarations, initial: Mapping[int, Prior], lines: Lines
) -> dict[int, Prior]:
    """Work such counts out for each path. One that reads an uncertain count becomes a `Remainder`."""
    settled = dict(initial)
    firsts = np.where(noisy_species(seen, kinetics), np.nan, lines.values)
    labels = seen._labels.tolist()
    settle = cache(_settled)  # paths that start alike share their work only if they share the object
    for s, prior in initial.items():
        if isinstance(prior, Rounded) and set(prior.names) <= set(declared.conditions):
            settled[s] = _rounded_by_path(prior, labels, declared, lines)
        if not (read := species_read(prior, kinetics.species)):
            continue
        expression = prior.trials  # type: ignore[union-attr]
        where = f"`initial` for {kinetics.species[s]!r}, {as_text(expression)!r},"
        others = {name: initial.get(kinetics.species.index(name)) for name in read}
        if seen._stationary or any(species_read(other, kinetics.species) for other in others.values()):
            raise DataError(f"{where} cannot read a stationary count, or one that itself follows from others.")
        by_path = {}
        for label, head in zip(labels, lines.heads.tolist(), strict=True):
            conditions = lines.time[head], *lines.covariates[head]
            known = dict(zip((declared.time or "", *declared.covariates), map(float, conditions), strict=True))
            usual = []
            for name, other in others.items():
                count = other and other.of(label)
                if isinstance(count, Distribution) and len(count.whole.counts) == 1:
                    known[name] = count.mean
                elif np.isnan(first := firsts[head, kinetics.species.index(name)]) and count is not None:
                    usual.append((name, float(round(count.mean))))
                else:
                    known[name] = float(first)
            if (own := settle(substitute(expression, known), tuple(usual))) is None:
                raise DataError(f"In {place_of(seen, lines.rows[head])}: {where} gives no whole count from 0 up.")
            by_path[label_text(label)] = own
        settled[s] = ByPath(by_path)
    return settled


def _rounded_by_path(prior: Rounded, labels: list[Any], declared: Declarations, lines: Lines) -> ByPath:
    """List the two counts of each path, so that every engine can serve a rounding that holds no unknown."""
    named = declared.time or "", *declared.covariates
    listed = cache(lambda conditions: prior.at(dict(zip(named, conditions, strict=True))))
    rows = np.column_stack([lines.time, lines.covariates])[lines.heads]
    pairs = zip(labels, np.where(np.isin(named, prior.names), rows, 0.0).tolist(), strict=True)
    return ByPath({label_text(label): listed(tuple(row)) for label, row in pairs})


def _settled(expression: Expression, usual: tuple[tuple[str, float], ...]) -> Distribution | None:
    """Return the start at the `usual` counts of the species that it still reads, or None if that is no count."""
    with np.errstate(all="ignore"):
        count = float(evaluate(expression, dict(usual)))
    if not (count >= 0 and count % 1 == 0):
        return None
    return Remainder(np.array([count]), np.ones(1), expression=expression) if usual else Distribution.certain(count)
