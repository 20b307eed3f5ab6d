"""The option `derived`: quantities such as R0, as functions of a fit's unknowns or as draws beside a posterior's."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.assess.posterior import scalars_of
from pymc_frem.assess.refits import model_at_hand
from pymc_frem.estimation.exchange import Quantity
from pymc_frem.network.expression import NAME, Expression, evaluate, names
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.quantities import is_positive, read_quantities
from pymc_frem.results.containers import group
from pymc_frem.results.stored import Estimates, Part, Stored
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    from pymc_frem.estimation.target import Link

_OF_SRN = "#"  # before the name of an SRN's parameter, which a variable of the model may bear too


@dataclass(frozen=True)
class _Function:
    """An expression of the unknowns, and through a `link` of the parameters of some `parts`."""

    expression: Expression
    unknowns: Parameters
    names: Sequence[str]
    link: "Link | None"
    parts: Sequence[Part]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        context = dict(zip(self.names, self.unknowns.outward(values).T, strict=True))
        if self.link is not None:
            context |= _of_srns(self.parts, self._by_part(values))
        with np.errstate(all="ignore"):
            return np.broadcast_to(evaluate(self.expression, context), len(values)).astype(float)

    def _by_part(self, values: np.ndarray) -> list[np.ndarray]:
        assert self.link is not None
        numbers = [np.full((len(values), len(part.values)), np.nan) for part in self.parts]
        for k, point in enumerate(values):
            with suppress(InvalidLaw), np.errstate(all="ignore"):
                for own, part, there in zip(numbers, self.parts, self.link.to_blocks(point), strict=True):
                    own[k] = part.series.parameters.outward(there.values)
        return numbers


def _of_srns(parts: Sequence[Part], numbers: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Name the columns of each part's `numbers` (n, parameters). Of a name in several parts, the last is taken."""
    pairs = zip(parts, numbers, strict=True)
    return {_OF_SRN + name: own[:, p] for part, own in pairs for p, name in enumerate(part.series.parameters.names)}


def _shared(parts: Sequence[Part]) -> dict[str, str]:
    """Give a key to each of the parts' parameters that is the same in all that have it."""
    forms: dict[str, list[np.ndarray]] = {}
    for part in parts:
        parameters = part.series.parameters
        slopes = parameters.slope(part.values)[:, None] * part.jacobian
        own = np.column_stack([parameters.outward(part.values), slopes])
        for name, form in zip(parameters.names, own, strict=True):
            forms.setdefault(name, []).append(form)
    alike = [name for name, every in forms.items() if np.allclose(every, every[0], 1e-6, 1e-9 * abs(every[0][0]))]
    return {name: _OF_SRN + name for name in alike}


def _read(
    derived: Any, networks: Sequence[ReactionNetwork], known: Collection[str], own: Mapping[str, str] | None
) -> dict[str, Expression]:
    expressions = read_quantities(derived, networks, known, own=own)
    if taken := [name for name in expressions if name in known]:
        raise ModelError(f"`derived` has {taken[0]!r}, which is a row already. Give it another name.")
    return expressions


def quantities_of(stored: Estimates, derived: Any) -> list[Quantity]:
    """Read `derived` for a fit. A model's Deterministic can be read only if it is an SRN's parameter of its name."""
    rows = stored.deterministics
    texts = [text for text in derived.values() if isinstance(text, str)] if isinstance(derived, Mapping) else []
    for name in (name for text in texts for name in re.findall(NAME, text) if name in rows):
        with suppress(ModelError):
            [parameter] = _quantities(stored, {"the row": name})
            if np.isclose(parameter.function(stored.values[None]), rows[name], atol=0.0):
                continue
        raise ModelError(f"`derived` reads {name!r}, which is a Deterministic. Write it out in the model's variables.")
    quantities = _quantities(stored, derived)
    if taken := [quantity.name for quantity in quantities if quantity.name in rows]:
        raise ModelError(f"`derived` has {taken[0]!r}, which is a row already. Give it another name.")
    return quantities


def _quantities(stored: Estimates, derived: Any) -> list[Quantity]:
    unknowns = stored.unknowns
    if isinstance(stored, Stored):
        parts = []
        networks, own = [stored.network], dict(zip(unknowns.names, stored.names, strict=True))
    else:
        parts = stored.parts
        networks, own = [part.network for part in parts], _shared(parts)
    positive = {name for name, low in zip(stored.names, unknowns.low, strict=True) if low >= 0}
    for parameters in (part.series.parameters for part in parts):
        positive |= {_OF_SRN + name for name, low in zip(parameters.names, parameters.low, strict=True) if low >= 0}
    quantities = []
    for name, expression in _read(derived, networks, stored.names, own).items():
        is_linked = not set(names(expression)) <= set(stored.names)
        function = _Function(expression, unknowns, stored.names, stored.target.link if is_linked else None, parts)
        quantities.append(Quantity(name, function, is_positive(expression, positive), any(names(expression))))
    return quantities


def model_behind(network: Any, model: Any) -> Any:
    """Return the model that says what a posterior's rates are. One in context gives way to a `network`."""
    return model_at_hand(model) if network is None else model


def _srn_draws(result: Any, model: Any) -> tuple[list[Part], dict[str, np.ndarray]]:
    """Return a posterior's parts, and the draws (chains, draws) of their parameters."""
    from pymc_frem.bayes.posterior import Posterior

    posterior: Any = group(result, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    source = Posterior(result, model, shape[0] * shape[1])
    return source.parts, {key: np.resize(own, shape) for key, own in _of_srns(source.parts, source.numbers()).items()}


def srn_parameters(result: Any, wanted: Sequence[str], model: Any) -> dict[str, np.ndarray]:
    """Return the draws of some parameters of the model's SRNs, whatever its variables are called."""
    parts, draws = _srn_draws(result, model)
    shared = _shared(parts)
    if differing := [name for name in wanted if name not in shared]:
        raise ModelError(
            f"In this model {listed(differing)} differs between paths or SRNs, so there is no one answer. Record the "
            "rates that you mean under their names, and pass the `network` in place of the model."
        )
    return {name: draws[shared[name]] for name in wanted}


def derived_draws(result: Any, derived: Any, network: Any, model: Any) -> dict[str, np.ndarray]:
    """Return the draws (chains, draws) of each quantity. A `model` or a `network` supplies any definitions."""
    posterior: Any = group(result, "posterior")
    context = scalars_of(posterior)
    model = model_behind(network, model)
    try:
        expressions = _read(derived, [network] if network is not None and model is None else [], context, None)
    except ModelError:
        if model is None:
            raise
        parts, rates = _srn_draws(result, model)
        expressions = _read(derived, [part.network for part in parts], context, _shared(parts))
        context |= rates
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    with np.errstate(all="ignore"):
        return {name: np.broadcast_to(evaluate(expression, context), shape) for name, expression in expressions.items()}
