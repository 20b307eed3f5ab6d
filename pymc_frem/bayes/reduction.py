"""The smaller model that is left when some of an SRN's parameters are numbers, or stand for the same variable."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pymc_frem.data.binding import kinetics_on, with_usual_values
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.names import give_meanings, parameters_of, parametric
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.network.network import ReactionNetwork


def reduced(
    network: ReactionNetwork, series: Series, meanings: Mapping[str, str | float]
) -> tuple[ReactionNetwork, Series]:
    """Return the network and its data with each parameter replaced by its meaning: a parameter's name, or a number."""
    network = network._with({name: meanings[name] for name in network.parameters})
    source = copy.copy(series.source)
    old = series.kinetics
    give_meanings(source, meanings)
    initial = {
        s: source._initial[old.species[s]] if parametric([prior]) else prior for s, prior in series.initial.items()
    }
    noise = [source._noise.get(name) for name in old.species]
    models = {name: source._noise[name] for name in old.species if name in source._noise}
    if isinstance(series, StageSeries):
        series = replace(series, panel=series.panel.with_meanings(meanings))
        noise = [None] * len(noise)
        models = source._noise
    measurement = Measurement(noise, parameters_of(network, models, initial.values()))
    kinetics = kinetics_on(network, old.species[: old.counted], old.measures)
    series = replace(series, kinetics=kinetics, initial=initial, measurement=measurement, source=source)
    return network, with_usual_values(series)


def with_numbers(network: ReactionNetwork, series: Series, numbers: np.ndarray) -> tuple[ReactionNetwork, Series]:
    """Do the same with a number for each parameter, or NaN for one that is to stay."""
    pairs = zip(series.parameters.names, numbers.tolist(), strict=True)
    return reduced(network, series, {name: name if np.isnan(number) else number for name, number in pairs})


def completed(
    network: ReactionNetwork, series: Series, known: np.ndarray, guess: Callable[[Series], np.ndarray]
) -> np.ndarray:
    """Return the values of the `known` numbers, with a `guess` in place of each NaN."""
    parameters = series.parameters
    missing = np.isnan(known)
    values = parameters.inward(known, "rates")
    if not missing.any():
        return values
    if parameters.simple or missing.all():
        return np.where(missing, guess(series), values)
    # A guess must suit the numbers with which it shares a law, as in beta / N.
    smaller = with_numbers(network, series, known)[1]
    guessed = dict(zip(smaller.parameters.names, smaller.parameters.outward(guess(smaller)), strict=True))
    numbers = parameters.inward(np.array([guessed.get(name, np.nan) for name in parameters.names]), "a start")
    return np.where(missing, np.where(np.isnan(numbers), parameters.usual, numbers), values)
