"""The smaller model that is left when some of an SRN's parameters are numbers, or stand for the same variable."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem.data.measurement import Measurement
from pymc_frem.data.series import Series, kinetics_on, with_usual_values
from pymc_frem.network.network import ReactionNetwork


def reduced(
    network: ReactionNetwork, series: Series, meanings: Mapping[str, str | float]
) -> tuple[ReactionNetwork, Series]:
    """Return the network and its data with each parameter replaced by its meaning: a parameter's name, or a number."""
    network = network._with({name: meanings[name] for name in network.parameters})
    source, species = copy.copy(series.source), series.kinetics.species
    noises: dict[str, Any] = source._noise
    source._noise = {name: type(own)(meanings.get(own._argument, own._argument)) for name, own in noises.items()}
    measurement = Measurement([source._noise.get(name) for name in species], network._parameters)
    series = replace(series, kinetics=kinetics_on(network, species), measurement=measurement, source=source)
    return network, with_usual_values(series)


def completed(
    network: ReactionNetwork, series: Series, known: np.ndarray, guess: Callable[[Series], np.ndarray]
) -> np.ndarray:
    """Return the values of the `known` numbers, with a `guess` in place of each NaN."""
    parameters, missing = series.parameters, np.isnan(known)
    values = parameters.inward(known, "rates")
    if not missing.any():
        return values
    if parameters.simple or missing.all():
        return np.where(missing, guess(series), values)
    # A guess must suit the numbers with which it shares a law, as in beta / N.
    meanings = {name: x if x == x else name for name, x in zip(parameters.names, known.tolist(), strict=True)}
    smaller = reduced(network, series, meanings)[1]
    found = dict(zip(smaller.parameters.names, smaller.parameters.outward(guess(smaller)), strict=True))
    numbers = parameters.inward(np.array([found.get(name, np.nan) for name in parameters.names]), "a start")
    return np.where(missing, np.where(np.isnan(numbers), parameters.usual, numbers), values)
