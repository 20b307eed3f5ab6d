"""`SRN`, the PyMC distribution of a reaction network's observed counts.

It gathers the rates into one matrix, builds a design that holds the data and the likelihood (`design`), and
registers a random variable on that (`ops`). Its log-probability (`logp`) may need a surrogate first (`cover`). With no
data it registers a forecast instead (`predictive`).
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import Discrete, distribution
from pymc.logprob.abstract import _logprob
from pytensor.tensor.shape import SpecifyShape

from pymc_frem._errors import ModelError, one_of, warn, whole_number
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.bayes import backends  # noqa: F401  (it registers the Ops' forms under numba and JAX)
from pymc_frem.bayes.callers import asked_pointwise
from pymc_frem.bayes.cover import cover
from pymc_frem.bayes.design import USUAL_BANK, Design, Options, log
from pymc_frem.bayes.entries import by_entry
from pymc_frem.bayes.graphs import as_matrix, known_value, parents, rates_in
from pymc_frem.bayes.labels import by_path
from pymc_frem.bayes.logp import SRNError, for_leaving_out, terms_and_error
from pymc_frem.bayes.ops import Simulated, SRNVariable
from pymc_frem.bayes.predictive.dims import declare, named_dims, paths_of, species_along
from pymc_frem.bayes.predictive.forecast import Forecast, ForecastVariable
from pymc_frem.data.binding import bind
from pymc_frem.data.series import StageSeries
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.network.declarations import POSITIVE, range_text
from pymc_frem.network.expression import as_number
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork, check_names, named_values
from pymc_frem.network.simulation import times_from
from pymc_frem.network.spreading import spread, spread_counts, spread_covariates
from pymc_frem.results.containers import ERROR_SUFFIX
from pymc_frem.results.record import SPAN_SUFFIX


class SRN(Discrete):
    """Counts from a stochastic reaction network, given each path's first state.

    Its value has a row for each interval, the counts at its end, and its log-probability has a term for each. A
    predictive draw simulates each path anew from its first state.

    With hidden, missing or noisy counts the value is the measurements, `rates` also holds the parameters of the noise
    and the start, and there is a term for each path.

    The log-probability is -inf outside a parameter's range, and where a law is negative or not finite.

    With no `observed` it is simulated from `initial` at the `times`, for prior predictions and forecasts. Its value is
    then (times, species), or (paths, times, species). It has no log-probability, so add it to a model after sampling.

    Parameters
    ----------
    name, network
        The variable's name in the model, and its `ReactionNetwork`.
    rates
        For each parameter a number or a PyTensor expression: a scalar, or a vector with an entry for each path. A
        vector whose dim has the paths' labels is matched by label, and so is a dict, a Series or a DataArray. Any other
        is in the order of the model's coordinate `<name>_path`. An indexed parameter such as `gamma[a]` is one variable
        under its bare name, whose dim has the groups' labels or else follows their order.
    observed
        `Observations`, or a file, DataFrame or Dataset for them.
    initial, times, t0, covariates
        In place of `observed`, as in `ReactionNetwork.simulate`. A first count may be anything that a rate may be.
    paths
        In place of `observed`: the number of paths, or their labels. By default those of `covariates` or of the first
        of three `dims`, and otherwise there is one path and no dim for it.
    dims
        Names for the value's dims. Labels that the model has for them are kept, and set the order of the species.
    predict
        "path" simulates each path from its first state. "step" simulates each interval from its observed first state,
        which is what `az.loo_pit` needs.
    first_row
        If True, the value also has each path's first row where that holds a noisy measurement, so that
        `observed_data` and the predictions show it. It is part of the likelihood either way.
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
        observed: Any = None,
        initial: Mapping[str, Any] | None = None,
        times: Iterable[float] | None = None,
        t0: float | None = None,
        covariates: Any = None,
        paths: Any = None,
        dims: Any = None,
        predict: str = "path",
        first_row: bool = False,
        likelihood: str = "auto",
        around: Any = None,
        bank_size: int = USUAL_BANK,
        random_seed: RandomSeed = 0,
    ) -> Any:
        one_of("likelihood", likelihood, ("auto", "exact", "frem"))
        one_of("predict", predict, ("path", "step"))
        model = pm.modelcontext(None)
        if observed is None:
            if initial is None or times is None:
                raise TypeError("An SRN needs data as `observed`, or else `initial` and `times` to simulate from.")
            given = likelihood, predict, bank_size, random_seed, first_row
            if given != ("auto", "path", USUAL_BANK, 0, False) or around is not None:
                raise ValueError(
                    "`first_row`, `likelihood`, `around`, `bank_size`, `random_seed` and `predict` need `observed`."
                )
            return _forecast(name, network, rates, initial, times, t0, covariates, paths, dims, model)
        if any(option is not None for option in (initial, times, t0, covariates, paths)):
            raise ValueError(
                "`initial`, `times`, `t0`, `covariates` and `paths` cannot be given beside `observed`, which says what "
                "they are. For a start that was not counted, pass `Observations(..., initial=..., t0=...)`."
            )
        series = bind(network, observed)
        prefix = model.name_for(name)
        axes = named_dims(dims, ("interval", "species"), prefix)
        if not (names := series.parameters.names):
            raise ModelError("The network has no parameter. Give a rate a name, as in `X -> 0 @ k`.")
        rates = spread(network._groups, rates, names, "rates", read=partial(by_entry, model))
        check_names(rates, names, "rates")
        columns = [_rate(key, rates[key], series.parameters, series.labels, model) for key in names]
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
            one_step=predict == "step",
            first_row=bool(first_row),
        )
        design = Design(network, series, options, likelihood, model)
        if likelihood == "auto":
            choice = "the exact likelihood" if design.likelihood == "exact" else "a checked surrogate of its likelihood"
            log.info("SRN %r uses %s.", name, choice)

        if not first_row and series.openings.size:
            log.info("SRN %r counts its noisy first rows. To see them in predictive checks, pass first_row=True.", name)
        if not isinstance(series, StageSeries):
            design.order_species(species_along(axes["species"], design.species, model, every=True))
        labels = {"interval": np.arange(len(design.observed)), "species": design.species, "path": series.labels}
        declare(axes | {"path": f"{prefix}_path"}, labels, model)
        variable = _variable(SRNVariable(design=design), matrix, design.observed)
        # PyMC squeezes signed integers through 32 bits, and leaves unsigned ones alone.
        value = design.observed.astype(np.uint64 if design.dtype == "int64" else float)
        variable = model.register_rv(variable, name, observed=value, dims=tuple(axes.values()))
        span, coords = design.record(prefix, design.likelihood)
        model.add_coords(coords)  # labels are the only text that PyMC carries into a result
        pm.Data(name + SPAN_SUFFIX, span, dims=tuple(coords))
        if design.likelihood != "exact" or np.isnan(options.known).any():
            pm.Deterministic(name + ERROR_SUFFIX, SRNError(design)(matrix))
        return variable

    @classmethod
    def dist(cls, *_: Any, **__: Any) -> Any:
        raise TypeError("An SRN is made inside a model, as `SRN(name, network, rates=..., observed=...)`.")


def _variable(op: Simulated, matrix: Any, counts: np.ndarray) -> Any:
    # Calling the Op takes different arguments in PyTensor 2 and 3; this does not.
    return op.make_node(pytensor.shared(np.random.default_rng()), None, matrix, counts).outputs[1]


def _forecast(
    name: str,
    network: ReactionNetwork,
    rates: Mapping[str, Any],
    initial: Mapping[str, Any],
    times: Iterable[float],
    t0: float | None,
    covariates: Any,
    paths: Any,
    dims: Any,
    model: Any,
) -> Any:
    """Register an SRN that has no data."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    rates = spread(network._groups, rates, network.parameters, "rates", read=partial(by_entry, model))
    initial = spread_counts(network._groups, initial, network.species, read=partial(by_entry, model))
    covariates = spread_covariates(network._groups, covariates, network._declared.covariates)
    check_names(rates, network.parameters, "rates")
    check_names(initial, network.species, "initial")
    start = as_number(0.0 if t0 is None else t0)
    labels, courses = paths_of(network, paths, covariates, start, dims, model)
    axes = named_dims(
        dims, ("time", "species") if labels is None else ("path", "time", "species"), model.name_for(name)
    )
    each = np.arange(1) if labels is None else labels
    asked = times_from(start, times, len(each) * len(network.species))
    columns = [_rate(key, rates[key], network._parameters, each, model) for key in network.parameters]
    for key in network.species:
        columns.append(column := _column(key, initial[key], "initial", each, model))
        for count in _numbers_in(column).tolist():
            named_values({key: count}, [key], "initial", counts=True)
    species = species_along(axes["species"], network.species, model, every=False)
    declare(axes, {"path": each, "time": asked, "species": species}, model)
    design = Forecast(network, courses, asked, len(each), np.array([network.species.index(label) for label in species]))
    op = ForecastVariable(design=design, signature=None if labels is None else ForecastVariable.BY_PATH)
    counts = np.zeros((len(each), len(asked), len(species))[-len(axes) :], design.dtype)
    return model.register_rv(_variable(op, as_matrix(columns, len(each)), counts), name, dims=tuple(axes.values()))


def _column(name: str, given: Any, option: str, labels: np.ndarray, model: Any) -> Any:
    """Turn what an `option` gave for one name into a scalar tensor, or a vector in the order of the paths."""
    what = f"The {'rate' if option == 'rates' else 'first count'} {name!r}"
    if hasattr(getattr(given, "type", None), "dims"):  # a variable of `pymc.dims`
        given = given.values
    if hasattr(given, "keys"):  # a dict or a Series says which path each number belongs to
        check_names(given, labels.tolist(), f"{option}[{name!r}]")
        given = [given[label] for label in labels.tolist()]
    try:
        column = pt.as_tensor(given if hasattr(given, "owner") else np.asarray(given, float))
    except (TypeError, ValueError):
        try:
            column = pt.stack(given)
        except (TypeError, ValueError, NotImplementedError):
            raise ModelError(f"{what} must be a number or a PyTensor expression, not {given!r}.") from None
    if column.ndim == 1:
        column = by_path(name, given, column, labels, model)
    if column.ndim > 1 or (column.ndim and column.type.shape[0] not in (None, len(labels))):
        raise ModelError(
            f"{what} has the shape {column.type.shape}. It must be a scalar, or have one entry for each of "
            f"the {len(labels)} paths."
        )
    return pt.specify_shape(column, len(labels)) if column.ndim else column


def _numbers_in(column: Any) -> np.ndarray:
    """Return the plain numbers that a `_column` was made from, and none if it is an expression."""
    while column.owner is not None and isinstance(column.owner.op, SpecifyShape):
        column = column.owner.inputs[0]
    return np.ravel(column.data if isinstance(column, pt.TensorConstant) else [])


def _rate(name: str, given: Any, parameters: Parameters, labels: np.ndarray, model: Any) -> Any:
    """Make the column of a rate, and refuse plain numbers outside its range."""
    column = _column(name, given, "rates", labels, model)
    p = parameters.names.index(name)
    low, high = POSITIVE if parameters.is_noise[p] else (parameters.low[p], parameters.high[p])
    if not (np.isfinite(numbers := _numbers_in(column)) & (numbers >= low) & (numbers <= high)).all():
        need = "not negative" if (low, high) == POSITIVE else f"in its range {range_text((low, high))}"
        raise ModelError(f"The rate {name!r} must be finite and {need}, not {given!r}.")
    return column


@_logprob.register(SRNVariable)
def _logp(op: SRNVariable, values: Any, rng: Any, size: Any, rates: Any, counts: Any, **_: Any) -> Any:
    design = cover(op.design)
    logp = terms_and_error(design, rates, *values)[0]
    return for_leaving_out(design, rates, logp) if asked_pointwise() else logp


def _start(op: Simulated, variable: Any, rng: Any, size: Any, rates: Any, counts: Any) -> Any:
    return counts


with suppress(AttributeError):  # it is private, and needed only for the first point of a model with a forecast
    distribution._support_point.register(Simulated)(_start)
