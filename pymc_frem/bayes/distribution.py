"""`SRN`, the PyMC distribution of a reaction network's observed counts.

It gathers the rates into one matrix, builds a design that holds the data and the likelihood (`design`), and
registers a random variable on that (`ops`). Its log-probability (`logp`) may need a surrogate first (`cover`).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, _support_point
from pymc.logprob.abstract import _logprob

from pymc_frem._errors import ModelError, one_of, warn, whole_number
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.bayes.cover import cover
from pymc_frem.bayes.design import USUAL_BANK, Design, Options, log
from pymc_frem.bayes.graphs import as_matrix, known_value, parents, rates_in
from pymc_frem.bayes.labels import by_path
from pymc_frem.bayes.logp import SRNError, terms_and_error
from pymc_frem.bayes.ops import SRNVariable
from pymc_frem.data.series import Series, bind
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.network.declarations import POSITIVE, range_text
from pymc_frem.network.network import ReactionNetwork, check_names
from pymc_frem.results.containers import ERROR_SUFFIX
from pymc_frem.results.evidence import NO_UNIT, RECORD_SUFFIX, SPAN_SUFFIX, UNIT_SUFFIX, evidence_of


class SRN(Discrete):
    """Counts from a stochastic reaction network, given each path's first state.

    Its value has a row for each interval, the counts at its end, and its log-probability has a term for each. A
    predictive draw simulates each path anew from its first state.

    With hidden, missing or noisy counts the value is the measurements, `rates` also holds the parameters of the noise
    and the start, and there is a term for each path.

    The log-probability is -inf outside a parameter's range, and where a law is negative or not finite.

    Parameters
    ----------
    name, network
        The variable's name in the model, and its `ReactionNetwork`.
    rates
        For each parameter a number or a PyTensor expression: a scalar, or a vector with an entry for each path. A
        vector whose dim has the paths' labels is matched by label, and so is a dict, a Series or a DataArray. Any other
        is in the order of the model's coordinate `<name>_path`.
    observed
        `Observations`, or a file, DataFrame or Dataset for them.
    likelihood
        "exact" solves the master equation at every point. "auto" fits a polynomial surrogate over the posterior where
        that pays, to the cheapest engine, and "frem" fits one to forward-reverse paths. Each draw's error is recorded
        as `<name>_loglik_mcse`, which `summary` checks.
    around
        An earlier run of the same model, whose draws the surrogate is to cover. By default it finds the posterior.
    bank_size, random_seed
        The effort spent on each point of a surrogate that is fitted to paths, and the seed of its points and paths.
    """

    rv_type = SRNVariable

    def __new__(
        cls,
        name: str,
        network: ReactionNetwork,
        *,
        rates: Mapping[str, Any],
        observed: Any,
        likelihood: str = "auto",
        around: Any = None,
        bank_size: int = USUAL_BANK,
        random_seed: RandomSeed = 0,
    ) -> Any:
        one_of("likelihood", likelihood, ("auto", "exact", "frem"))
        model, series = pm.modelcontext(None), bind(network, observed)
        if not (names := series.parameters.names):
            raise ModelError("The network has no parameter. Give a rate a name, as in `X -> 0 @ k`.")
        check_names(rates, names, "rates")
        columns = [_column(key, rates[key], series, model) for key in names]
        free = np.array([bool(parents([column], model)) for column in columns])
        if free.any() and (reason := unidentified(series, free)) is not None:
            warn(f"In the SRN {name!r}, {reason}", UserWarning)
        matrix = as_matrix(columns, len(series.labels))
        options = Options(
            known=np.array([known_value(column) for column in columns]),
            varies=np.array([column.ndim > 0 for column in columns]),
            earlier=None if around is None else rates_in(around, matrix, model, series.parameters),
            bank_size=whole_number("bank_size", bank_size),
            seed=Seed.from_user(random_seed),
        )
        design = Design(network, series, options, likelihood, model)
        if likelihood == "auto":
            choice = "the exact likelihood" if design.likelihood == "exact" else "a checked surrogate of its likelihood"
            log.info("SRN %r uses %s.", name, choice)

        prefix = model.name_for(name)
        coords: dict[str, Any] = {
            "interval": np.arange(len(design.observed)),
            "species": design.species,
            "path": series.labels,
        }
        model.add_coords({f"{prefix}_{dim}": list(labels) for dim, labels in coords.items()})
        dims = f"{prefix}_interval", f"{prefix}_species"
        # Calling the Op takes different arguments in PyTensor 2 and 3; this does not.
        rng = pytensor.shared(np.random.default_rng())
        variable = SRNVariable(design=design).make_node(rng, None, matrix, design.observed).outputs[1]
        # PyMC squeezes signed integers through 32 bits, and leaves unsigned ones alone.
        value = design.observed.astype(np.uint64 if design.dtype == "int64" else float)
        variable = model.register_rv(variable, name, observed=value, dims=dims)
        _record(name, series, design.likelihood, model)
        if design.likelihood != "exact" or np.isnan(options.known).any():
            pm.Deterministic(name + ERROR_SUFFIX, SRNError(design)(matrix))
        return variable

    @classmethod
    def dist(cls, *_: Any, **__: Any) -> Any:
        raise TypeError("An SRN is made from its data, inside a model: `SRN(name, network, rates=..., observed=...)`.")


def _record(name: str, series: Series, likelihood: str, model: Any) -> None:
    """State the unit of time and what the data were. Labels are the only text that PyMC carries into a result."""
    evidence, prefix = evidence_of(series), model.name_for(name)
    coords = {prefix + UNIT_SUFFIX: [evidence.unit or NO_UNIT], prefix + RECORD_SUFFIX: [evidence.label(likelihood)]}
    model.add_coords(coords)
    pm.Data(name + SPAN_SUFFIX, np.full((1, 1), evidence.span), dims=tuple(coords))


def _column(name: str, given: Any, series: Series, model: Any) -> Any:
    """Turn what the user gave for one rate into a scalar tensor, or a vector in the order of the paths."""
    labels, parameters = series.labels, series.parameters
    if hasattr(getattr(given, "type", None), "dims"):  # a variable of `pymc.dims`
        given = given.values
    if hasattr(given, "keys"):  # a dict or a Series says which path each number belongs to
        check_names(given, labels.tolist(), f"rates[{name!r}]")
        given = [given[label] for label in labels.tolist()]
    try:
        column = pt.as_tensor(given if hasattr(given, "owner") else np.asarray(given, float))
    except (TypeError, ValueError):
        try:
            column = pt.stack(given)
        except (TypeError, ValueError, NotImplementedError):
            raise ModelError(f"The rate {name!r} must be a number or a PyTensor expression, not {given!r}.") from None
    p = parameters.names.index(name)
    low, high = POSITIVE if parameters.is_noise[p] else (parameters.low[p], parameters.high[p])
    if isinstance(column, pt.TensorConstant):
        need = "not negative" if (low, high) == POSITIVE else f"in its range {range_text((low, high))}"
        if not (np.isfinite(column.data) & (column.data >= low) & (column.data <= high)).all():
            raise ModelError(f"The rate {name!r} must be finite and {need}, not {given!r}.")
    if column.ndim == 1:
        column = by_path(name, given, column, labels, model)
    if column.ndim > 1 or (column.ndim and column.type.shape[0] not in (None, len(labels))):
        raise ModelError(
            f"The rate {name!r} has the shape {column.type.shape}. It must be a scalar, or have one entry for each of "
            f"the {len(labels)} paths."
        )
    return pt.specify_shape(column, len(labels)) if column.ndim else column


@_logprob.register(SRNVariable)
def _logp(op: SRNVariable, values: Any, rng: Any, size: Any, rates: Any, counts: Any, **_: Any) -> Any:
    cover(op.design)
    return terms_and_error(op.design, rates, *values)[0]


@_support_point.register(SRNVariable)
def _start(op: SRNVariable, variable: Any, rng: Any, size: Any, rates: Any, counts: Any) -> Any:
    return counts
