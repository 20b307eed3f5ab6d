"""What the names in a noise and in a start mean. They are the model's own: a name means one thing everywhere."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from pymc_frem._errors import ModelError
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior
from pymc_frem.data.noise import Misclassification, Noise
from pymc_frem.data.observations import Observations
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork

Meanings = Mapping[str, str | float]  # of names: other names, or numbers


def parametric(initial: Iterable[Prior]) -> list[Parametric]:
    """List the first counts that have a parameter, on any path."""
    priors = (count for prior in initial for count in (prior.priors.values() if isinstance(prior, ByPath) else [prior]))
    return [prior for prior in priors if isinstance(prior, Parametric)]


def _uses(noise: Iterable[Noise | None], initial: Iterable[Prior]) -> Iterator[tuple[str, Noise, bool]]:
    """Yield each name that an argument has, with its noise, and whether that describes a first count."""
    models = [(model, False) for model in noise if model is not None]
    models += [(count.noise, True) for count in parametric(initial)]
    for model, at_start in models:
        yield from ((name, model, at_start) for name in model._arguments if isinstance(name, str))


def _prior_with(prior: Prior, meanings: Meanings) -> Prior:
    if isinstance(prior, ByPath):
        distinct = {count: _count_with(count, meanings) for count in set(prior.priors.values())}
        return ByPath({label: distinct[count] for label, count in prior.priors.items()})
    return _count_with(prior, meanings)


def _count_with(prior: Distribution | Parametric, meanings: Meanings) -> Distribution | Parametric:
    if not isinstance(prior, Parametric):
        return prior
    [name] = prior.noise._arguments
    if (meaning := meanings.get(str(name), name)) == 0:
        return Distribution.certain(0.0)
    renamed = replace(prior, noise=type(prior.noise)(meaning))
    return renamed if isinstance(meaning, str) else renamed.at({})


def give_meanings(seen: Observations, meanings: Meanings) -> None:
    """Replace names in the noise and the start of some observations, which must be a copy."""
    seen._noise = {column: model._with(meanings) for column, model in seen._noise.items()}
    seen._initial = {species: _prior_with(prior, meanings) for species, prior in seen._initial.items()}


def names_in(seen: Observations) -> list[str]:
    return list(dict.fromkeys(name for name, *_ in _uses(seen._noise.values(), seen._initial.values())))


def other_meaning(network: ReactionNetwork, seen: Observations, name: str) -> str | None:
    """Say what a name stands for in a model, unless that is a parameter or nothing."""
    kinds = {
        "a constant": network.constants,
        "a species": (*network.species, *network._outputs),
        "a column of `measure`": seen._measure,
        "a covariate": network._declared.covariates,
        "the time": [network._declared.time],
        "defined as an expression": network._named,
    }
    return next((kind for kind, names in kinds.items() if name in names), None)


def resolve_names(network: ReactionNetwork, seen: Observations) -> None:
    """Put the model's constants into a copy of some observations, and refuse the names that they cannot read."""
    for name in names_in(seen):
        if name in network.constants:
            try:
                give_meanings(seen, {name: network.constants[name]})
            except ModelError as problem:
                raise ModelError(f"The constant {name!r} does not suit a noise or a start. {problem}") from None
        elif kind := other_meaning(network, seen, name):
            raise ModelError(
                f"A noise or a start names {name!r}, which in this model is {kind}. They can read only numbers, "
                "constants and parameters of their own. To estimate a new parameter, give it another name."
            )


def _one_size(noise: Noise) -> bool:
    return len(noise._arguments) == 1 and not isinstance(noise, Misclassification)


def parameters_of(network: ReactionNetwork, noise: Iterable[Noise | None], initial: Iterable[Prior]) -> Parameters:
    """The network's parameters, and then those that the noise and the start name."""
    users: dict[str, tuple[Noise, bool]] = {}
    for name, model, at_start in _uses(noise, initial):
        other, then = users.setdefault(name, (model, at_start))
        if name in network.parameters or type(other) is not type(model) or then != at_start:
            raise SharedName(
                f"{name!r} names {'a first count' if at_start else 'the noise of a species'}, and also a rate or "
                "another kind of noise."
            )
    plain = [name for name, (model, at_start) in users.items() if not at_start and _one_size(model)]
    return network._parameters.extended({name: model._most for name, (model, _) in users.items()}, plain)


class SharedName(ModelError):
    """One parameter has two uses that a single network cannot join."""
