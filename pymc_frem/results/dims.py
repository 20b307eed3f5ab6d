"""An indexed parameter as one variable of a posterior, with a dim for each index."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.network.groups import Axes, Groups, by_base
from pymc_frem.paths.draws import apart_from
from pymc_frem.tables.entries import Labels, entry, split_entry
from pymc_frem.tables.numerals import label_key

if TYPE_CHECKING:
    import xarray as xr


def _coordinate(labels: Labels) -> list[Any]:
    """Labels that are whole numbers are selected as such."""
    whole = all(label.isdecimal() and label_key(label) == label for label in labels)
    return list(map(int, labels) if whole else labels)


def with_dims(flat: "xr.Dataset", groups: Groups) -> "xr.Dataset":
    """Gather the variables that are entries. An entry that is no parameter is NaN, if its dim needs its label."""
    import xarray as xr

    names = list(map(str, flat.data_vars))
    axes: dict[str, Axes] = {}
    for base, own in by_base(names).items():
        with suppress(ModelError):  # the names in a noise need not fit any index, and then stay as they are
            axes |= {} if base in names else {base: groups.axes(base, own)}
    if not (entries := {base: own for base, own in by_base(names).items() if base in axes}):
        return flat
    bases = list(dict.fromkeys(base if (base := split_entry(name)[0]) in axes else name for name in names))
    kept = dict(zip(bases, apart_from(bases, ("chain", "draw")), strict=True))
    used: dict[str, set[str]] = {}
    for base, own in entries.items():
        for dim, labels in zip(axes[base], zip(*own, strict=True), strict=True):
            used.setdefault(dim, set()).update(labels)
    along = {dim: tuple(x for x in every if x in used[dim]) for own in axes.values() for dim, every in own.items()}
    dims = dict(zip(along, apart_from(list(along), ("chain", "draw", *kept.values())), strict=True))
    variables: dict[str, Any] = {}
    for base in bases:
        if base not in entries:
            variables[base] = flat[base]
            continue
        values = np.full((*(len(along[dim]) for dim in axes[base]), flat.sizes["chain"], flat.sizes["draw"]), np.nan)
        for labels in entries[base]:
            place = (along[dim].index(label) for dim, label in zip(axes[base], labels, strict=True))
            values[tuple(place)] = flat[entry(base, labels)].values
        variables[kept[base]] = (
            ("chain", "draw", *(dims[dim] for dim in axes[base])),
            np.moveaxis(values, (-2, -1), (0, 1)),
        )
    coords = {**flat.coords, **{dims[dim]: _coordinate(labels) for dim, labels in along.items()}}
    return xr.Dataset(variables, coords, flat.attrs)


def draws_of(posterior: "xr.Dataset", name: str) -> Any:
    """Return the draws of a scalar, which may be an entry of a variable with dims, or None if there are none."""
    base, labels = (name, ()) if name in posterior else split_entry(name)
    if base not in posterior or posterior[base].ndim != 2 + len(labels):
        return None
    draws = posterior[base].transpose("chain", "draw", ...)
    for dim, label in zip(draws.dims[2:], labels, strict=True):
        if label_key(label) not in (known := list(map(label_key, draws[dim].values.tolist()))):
            return None
        draws = draws.isel({dim: known.index(label_key(label))})
    return draws
