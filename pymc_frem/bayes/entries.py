"""One PyMC variable as the entries of an indexed parameter, matched by the labels of its dims."""

import itertools
from typing import Any

import pytensor.tensor as pt

from pymc_frem._errors import ModelError
from pymc_frem.bayes.labels import in_order_of
from pymc_frem.network.spreading import Meaning
from pymc_frem.tables.table import listed


def by_entry(model: Any, given: Any, meaning: Meaning) -> Any:
    """Turn a tensor into a dict by labels. A scalar is one for all, and any other value is left as it is."""
    if hasattr(getattr(given, "type", None), "dims"):  # a variable of `pymc.dims`
        given = given.values
    if not isinstance(given, pt.TensorVariable) or not given.ndim:
        return given
    if given.ndim != len(meaning.free):
        raise ModelError(
            f"the variable has {given.ndim} dims, and needs one for each of {listed(meaning.free)}. To vary it by path "
            "too, give each entry its own vector"
        )
    orders = []
    for k, (every, used) in enumerate(meaning.axes):
        given, order = in_order_of(given, k, every, used, model)
        orders.append(list(enumerate(order)))
    cells = (zip(*cell, strict=True) for cell in itertools.product(*orders))
    return {labels: given[place] for place, labels in cells if labels in meaning.names}
