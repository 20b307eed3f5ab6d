"""The dims of an SRN's value: the user's names for them, and the labels that the model may already have."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem._errors import ModelError, whole_number
from pymc_frem.network.covariates import courses_of
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.simulation import Course
from pymc_frem.tables.table import listed


def named_dims(dims: Any, axes: Sequence[str], prefix: str) -> dict[str, str]:
    """Return the dim of each of the `axes`. One that `dims` leaves as None is named after the SRN."""
    given = [None] * len(axes) if dims is None else list(dims) if isinstance(dims, list | tuple) else [dims]
    if len(given) == len(axes) and all(dim is None or isinstance(dim, str) for dim in given):
        named = {axis: dim or f"{prefix}_{axis}" for axis, dim in zip(axes, given, strict=True)}
        if len(set(named.values())) == len(axes):
            return named
    raise ModelError(f"`dims` must be {len(axes)} different names, for this SRN's axes {listed(axes)}, not {dims!r}.")


def species_along(dim: str, species: Sequence[str], model: Any, *, every: bool) -> list[str]:
    """List the species that a dim asks for, in its order. Unless it must hold `every` one, it may leave some out."""
    labels = list(model.coords.get(dim) or ())
    if not set(labels) & set(species):  # other words for them, in their own order
        return list(species)
    if not set(labels) <= set(species) or len(set(labels)) < len(labels) or (every and len(labels) < len(species)):
        raise ModelError(f"The dim {dim!r} has the labels {listed(labels)}, but the SRN holds {listed(species)}.")
    return labels


def paths_of(
    network: ReactionNetwork, paths: Any, covariates: Any, t0: float, dims: Any, model: Any
) -> tuple[np.ndarray | None, list[Course]]:
    """Return the labels of a forecast's paths, or None for a lone path, and one course or a course for each."""
    in_model = model.coords.get(dims[0]) if isinstance(dims, list | tuple) and len(dims) == 3 else None
    courses, in_table = courses_of(network._declared, covariates, t0, 1)
    if paths is not None and not np.ndim(paths):
        size = whole_number("paths", paths)
        known = in_table if in_model is None else in_model
        if known is not None and len(known) != size:
            raise ModelError(f"`paths` is {size}, but `dims` or `covariates` give {len(known)} paths.")
        paths = np.arange(size) if known is None else None
    if (given := next((source for source in (paths, in_model, in_table) if source is not None), None)) is None:
        return None, courses
    if (labels := np.asarray(given)).ndim != 1 or not 0 < len(set(labels.tolist())) == len(labels):
        raise ModelError(f"The paths' labels must be a list in which none occurs twice, not {given!r}.")
    if in_table is not None:
        by_label = dict(zip(map(str, in_table.tolist()), courses, strict=True))
        if lacking := [label for label in labels.tolist() if str(label) not in by_label]:
            raise ModelError(f"`covariates` has no path {listed(lacking)}. Its paths are {listed(in_table)}.")
        courses = [by_label[str(label)] for label in labels.tolist()]
    return labels, courses


def declare(dims: dict[str, str], labels: dict[str, Any], model: Any) -> None:
    """Give each axis's dim its `labels`, unless the model has labels of its own, which must then suit the axis."""
    for axis, dim in dims.items():
        if dim not in model.coords:
            continue
        declared = model.coords[dim]
        ours = np.asarray(labels[axis]).tolist()
        if (size := int(model.dim_lengths[dim].eval()) if declared is None else len(declared)) != len(ours):
            raise ModelError(f"The dim {dim!r} has the length {size}, but the SRN's axis {axis!r} has {len(ours)}.")
        if declared is not None and axis != "interval" and list(declared) != ours and set(declared) == set(ours):
            raise ModelError(f"The dim {dim!r} must have its labels in the order {listed(ours)}.")
    model.add_coords({dim: list(labels[axis]) for axis, dim in dims.items() if dim not in model.coords})
