"""What the names in a noise and in a start mean. They are the model's own: a name means one thing everywhere."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pymc_frem._errors import DataError, ModelError
from pymc_frem.data.distributions import ByPath, Parametric, Prior, species_read
from pymc_frem.data.noise import Misclassification, Noise
from pymc_frem.data.observations import Observations
from pymc_frem.network.expression import Expression, names, substitute
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork

Meanings = Mapping[str, Expression]
_READABLE = "constants, parameters, covariates, the time, and in a noise the name of its own column"


def parametric(initial: Iterable[Prior]) -> list[Parametric]:
    """List the first counts whose distributions read a name, on any path."""
    priors = (count for prior in initial for count in (prior.priors.values() if isinstance(prior, ByPath) else [prior]))
    return list(dict.fromkeys(prior for prior in priors if isinstance(prior, Parametric)))


class _Argument(NamedTuple):
    expression: Expression
    noise: Noise
    is_size: bool  # it is all that says how large a measurement's error is
    column: str | None  # whose true value it may read

    @property
    def names(self) -> list[str]:
        return [name for name in names(self.expression) if name != self.column]


def _arguments(noise: Mapping[str, Noise], initial: Iterable[Prior]) -> Iterator[_Argument]:
    for column, model in noise.items():
        for a, expression in enumerate(model._expressions):
            own = None if isinstance(model, Misclassification) else column
            yield _Argument(expression, model, a == 0 and model._one_size, own)
    for count in parametric(initial):
        yield from (_Argument(expression, count.noise, False, None) for expression in count.noise._expressions)


def _prior_with(prior: Prior, meanings: Meanings) -> Prior:
    if isinstance(prior, ByPath):
        distinct = {count: count.given(meanings) for count in set(prior.priors.values())}
        return ByPath({label: distinct[count] for label, count in prior.priors.items()})
    return prior.given(meanings)


def give_meanings(seen: Observations, meanings: Meanings, *, own: bool = True) -> None:
    """Replace names in a copy of some observations. That of a column is replaced in its noise only if `own`."""
    seen._noise = {
        column: model._with({name: meaning for name, meaning in meanings.items() if own or name != column})
        for column, model in seen._noise.items()
    }
    seen._initial = {species: _prior_with(prior, meanings) for species, prior in seen._initial.items()}


def names_in_starts(initial: Iterable[Prior]) -> list[str]:
    return list(dict.fromkeys(name for count in parametric(initial) for name in count.names))


def names_in(seen: Observations, *, own: bool = True) -> list[str]:
    """List the names in the noise and the start. Those by which a noise reads its column count only if `own`."""
    arguments = _arguments(seen._noise, ())
    in_noise = (name for argument in arguments for name in (names(argument.expression) if own else argument.names))
    return list(dict.fromkeys([*in_noise, *names_in_starts(seen._initial.values())]))


def other_meaning(network: ReactionNetwork, seen: Observations, name: str) -> str | None:
    """Say what a name stands for in a model, unless that is a parameter or nothing."""
    kinds = {
        "a constant": network.constants,
        "a species": (*network.species, *network._outputs),
        "a column of `measure`": seen._measure,
        "a covariate": network._declared.covariates,
        "the time": [network._declared.time],
        "defined as an expression": network._named,
        "a noise in the rates": [noise.name for noise in network._declared.noises],
    }
    return next((kind for kind, names in kinds.items() if name in names), None)


def names_in_noise(seen: Observations) -> set[str]:
    return {name for argument in _arguments(seen._noise, ()) for name in argument.names}


def ties_of(network: ReactionNetwork, seen: Observations) -> dict[str, list[str]]:
    """Give each constant what it has gone into for good, in the model or in the way that the data were measured."""
    in_measures = {name for measure in seen._measure.values() for name in names(network._written_out(measure))}
    measuring = sorted(name for name in (*in_measures, *seen._read_by_noise) if name in network.constants)
    return {**network._ties, **{name: ["the measurements"] for name in measuring}}


def resolve_names(network: ReactionNetwork, seen: Observations) -> None:
    """Put the model's definitions and constants into a copy of some observations, and refuse what is left unread."""
    known = {**network._named, **network.constants}
    for _ in range(len(network._named) + 1):  # a definition may use others
        for name in (name for name in names_in(seen, own=False) if name in known):
            if name in network.constants and name in names_in_noise(seen):
                seen._read_by_noise |= {name}
            try:
                give_meanings(seen, {name: known[name]}, own=False)
            except (ModelError, DataError) as problem:
                what = "constant" if name in network.constants else "definition of"
                raise ModelError(f"The {what} {name!r} does not suit a noise or a start. {problem}") from None
    misreadings = {column: model for column, model in seen._noise.items() if isinstance(model, Misclassification)}
    in_misreading = {name for argument in _arguments(misreadings, ()) for name in argument.names}
    seen = seen if seen._staging else _without_species_read(network, seen)
    for name in names_in(seen, own=False):
        kind = other_meaning(network, seen, name)
        is_misread = name in in_misreading
        if kind and (is_misread or name not in network._declared.conditions):
            allowed = "constants and parameters" if is_misread else _READABLE
            raise ModelError(
                f"A noise or a start names {name!r}, which in this model is {kind}. They can read only numbers, "
                f"{allowed}. To estimate a new parameter, give it another name."
            )
    for count in parametric(seen._initial.values()):
        if unknown := [name for name in names(count.trials) if name not in network._declared.conditions]:
            raise ModelError(
                f"`initial` has {count.text!r}, in which the number {unknown[0]!r} is unknown. Give it a value, or "
                f"estimate a mean or a chance, as in 'poisson({unknown[0]})' or 'binomial(1000, share)'."
            )


def _without_species_read(network: ReactionNetwork, seen: Observations) -> Observations:
    """Return a copy in which the first counts that follow from other species no longer name those."""
    others = copy.copy(seen)
    others._initial = dict(seen._initial)
    for name, prior in seen._initial.items():
        if isinstance(prior, Parametric) and (read := species_read(prior, network.species)):
            others._initial[name] = replace(prior, trials=substitute(prior.trials, dict.fromkeys(read, 0.0)))
    return others


def parameters_of(network: ReactionNetwork, noise: Mapping[str, Noise], initial: Iterable[Prior]) -> Parameters:
    """The network's parameters, and then those that only the noise and the start name."""
    limits: dict[str, float | None] = {}
    is_plain: dict[str, bool] = {}
    for argument in _arguments(noise, initial):
        for name in (name for name in argument.names if name not in network._declared.conditions):
            is_whole = argument.expression == name
            limits[name] = min(filter(None, [limits.get(name), is_whole and argument.noise._most]), default=None)
            is_plain[name] = is_plain.get(name, True) and argument.is_size and is_whole
    return network._parameters.extended(limits, [name for name in limits if is_plain[name]])
