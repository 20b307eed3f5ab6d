"""`ReactionNetwork`, the model that every verb takes: how it is read, simulated, exported, printed and pickled."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError, one_of, warn, whole_number
from pymc_frem._text import decode, read_bytes, replacing, split_lines
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.network.covariates import courses_of, with_covariates
from pymc_frem.network.declarations import Declarations
from pymc_frem.network.definitions import ties_in, within
from pymc_frem.network.effects import effects
from pymc_frem.network.expansion import expand, refuse_bare_names
from pymc_frem.network.expression import NAME, Expression, as_number, evaluate, fold, nearest_count, substitute
from pymc_frem.network.groups import Groups, declaring
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.printing import as_latex, as_text
from pymc_frem.network.reactions import Reaction, Side, given_constants, query_case, read_reactions
from pymc_frem.network.sbml.reading import read_sbml
from pymc_frem.network.sbml.writing import write_sbml
from pymc_frem.network.short_form import short_latex, short_lines
from pymc_frem.network.shortages import Shortage, Shortages, describe
from pymc_frem.network.simulation import MAX_EVENTS, Propagator, simulate
from pymc_frem.network.spreading import spread, spread_counts, spread_covariates

if TYPE_CHECKING:
    import xarray as xr

# The attributes that a pickle must hold, because the reaction text does not give them back.
_BEYOND_THE_TEXT = ("_defaults", "_outputs", "_derived", "_settled", "_warned", "_time_unit", "_ties")
_CHECKED_COUNTS = 100_000  # of a simulation, so that looking for a missing reactant costs next to nothing


class ReactionNetwork:
    """A stochastic reaction network, written one reaction a line. It cannot be changed once made.

    Parameters
    ----------
    reactions
        A list of lines, or one text. `S + I -> 2 I @ beta / N` is mass action: the reactants are multiplied in.
        After `=>` the expression is the whole propensity. `A + B <-> C @ kon, koff` is two reactions, `N = 305` a
        constant, `N = S + I + R` a name for an expression and `# text` a comment. Any other name is a parameter,
        and is positive unless a line like `b in (-inf, inf)` gives its range. `time: t` names the time, and
        `covariates: age, drug` columns of the data. After `for a in child, adult`, a line with `I[a]` stands once for
        each label. `E -> I @ erlang(3, sigma)` makes the wait in `E` three phases long. `W = white(sd)` and
        `B = brownian(sd)` are noises for the rates, and after `step: 1` the model moves in fixed steps.
    constants
        Values of names in the rates that are known. That of an indexed name is one number for all its entries, or a
        dict, Series, DataFrame or array.
    combinatorial
        By default `2 P -> P2 @ c` fires at `c * P * (P - 1)`. With True it fires at half of that.

    Attributes
    ----------
    species, parameters
        Names, in order of first appearance.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    combinatorial: bool
    _reactions: tuple[Reaction, ...]
    _constants: dict[str, float]
    _declared: Declarations
    _groups: Groups
    _short: tuple[str, ...]  # the lines as the user wrote them, if they have groups or phases
    _kinetics: Kinetics
    _parameters: Parameters
    _defaults: dict[str, float]  # from SBML: values of parameters and initial counts
    _outputs: dict[str, Expression]  # from SBML: species that no reaction changes
    _named: Mapping[str, Expression] = MappingProxyType({})  # as written
    _derived: Mapping[str, Expression] = MappingProxyType({})  # from SBML: defaults that follow other defaults
    _settled: Mapping[str, tuple[Expression, float]] = MappingProxyType({})  # from SBML: constants set by the start
    _ties: Mapping[str, list[str]] = MappingProxyType({})  # what each constant went into, which `text` has as numbers
    _time_unit: str | None = None  # from SBML
    _warned: frozenset[int] = frozenset()  # reactions whose shortage of a reactant needs no further warning
    # The method behind `simulate(like=...)`. It needs data and results, so `pymc_frem/__init__.py` supplies it.
    _simulate_like: ClassVar[
        Callable[["ReactionNetwork", Mapping[str, float] | None, Any, Seed, int, bool], "xr.Dataset"]
    ]
    _simulate_stages: ClassVar[Callable[..., "xr.Dataset"]]  # and likewise behind `simulate(state=...)`

    def __init__(
        self,
        reactions: str | Iterable[str],
        *,
        constants: Mapping[str, Any] | None = None,
        combinatorial: bool = False,
    ) -> None:
        self._read(reactions, constants, combinatorial)
        self._warn_once(Shortages(self._kinetics).from_any_start(used_up=False))
        query_case(self._reactions, self.species, self._declared)

    @classmethod
    def _again(
        cls, text: str | Iterable[str], constants: Mapping[str, float] | None = None, *, combinatorial: bool
    ) -> "ReactionNetwork":
        """Rebuild a network without its warnings, which the user had on first building it."""
        network = cls.__new__(cls)
        network._read(text, constants, combinatorial)
        network.__dict__.update(_warned=frozenset(range(len(network._reactions))))
        return network

    def _read(self, reactions: str | Iterable[str], constants: Mapping[str, float] | None, combinatorial: bool) -> None:
        """Parse and compile the reactions. The attributes go in through `__dict__`, since setting one is refused."""
        texts = list(reactions) if isinstance(reactions, Iterable) and not isinstance(reactions, str) else [reactions]
        if not all(isinstance(text, str) for text in texts):
            raise ModelError("The reactions must be one text or a list of lines. For a file, use `from_file`.")
        if sum(map(len, texts)) > _limits.MODEL_BYTES:
            raise ModelError(f"The reactions are longer than the limit of {_limits.MODEL_BYTES:,} characters.")
        if constants is not None and not hasattr(constants, "keys"):
            raise ModelError("`constants` must map names to numbers, like {'N': 305}.")
        # The lines of an open file keep their ends, which must not count as further lines.
        lines = [line for text in texts for line in split_lines(text.removesuffix("\n").removesuffix("\r"))]
        model = expand(lines, {} if constants is None else dict(constants), bool(combinatorial))
        parsed, species, known, named, declared = read_reactions(model.lines, model.constants, bool(combinatorial))
        parameters = Parameters(parsed, known, declared)
        refuse_bare_names(model, {*species, *parameters.names}, known)
        self.__dict__.update(
            species=species,
            parameters=parameters.names,
            _parameters=parameters,
            combinatorial=bool(combinatorial),
            _reactions=parsed,
            _constants=known,
            _named=named,
            _declared=declared,
            _groups=model.groups,
            _short=model.short,
            _defaults={},
            _outputs={},
            _kinetics=Kinetics(parsed, species, known),
        )
        self._remember(ties_in(model.lines, known, named))

    def _remember(self, ties: Mapping[str, list[str]]) -> "ReactionNetwork":
        """Note what constants went into, which is only allowed while the network is being built."""
        if ties:
            self.__dict__.update(_ties=dict(ties))
        return self

    def _warn_once(self, shortages: Sequence[Shortage], ids: Sequence[str] = ()) -> None:
        """Warn of the shortages and remember them, which is only allowed while the network is being built."""
        if shortages:
            self.__dict__.update(_warned=frozenset(shortage.reaction for shortage in shortages))
            warn(describe(shortages, self._reactions, ids), UserWarning)

    def _check_data(
        self, kinetics: Kinetics, path: np.ndarray, values: np.ndarray, exact: np.ndarray, initial: Mapping[int, Any]
    ) -> None:
        """Check the states in rows that are sorted by path. An uncertain first count stands at its mean."""
        counts = np.where(exact, values, np.nan)
        starts = counts[np.diff(path, prepend=-1) != 0]
        for s, distribution in initial.items():
            starts[np.isnan(starts[:, s]), s] = round(distribution.mean)
        self._check_states(kinetics, starts, counts)

    def _check_states(self, kinetics: Kinetics, starts: np.ndarray, later: np.ndarray) -> None:
        """Warn of what the counts (rows, species of `kinetics`; NaN if unknown) show to be amiss in the model."""
        shortages = Shortages(kinetics, self._warned)
        if shortages.suspects and (short := shortages.at(np.vstack([starts, later]))):
            warn(describe(short, self._reactions), UserWarning)
        counts = dict.fromkeys(self.species, np.nan) | dict(zip(kinetics.species, starts.T, strict=True))
        for name, (expression, value) in self._settled.items():
            with np.errstate(all="ignore"):
                here = np.atleast_1d(evaluate(expression, counts))
            if (other := here[~np.isclose(here, value, atol=0.0) & ~np.isnan(here)]).size:
                warn(
                    f"The SBML model sets {name} = {as_text(expression)} at its start. That is {value:.6g} for the "
                    f"file's amounts, which is the value in use, but {other[0]:.6g} for this start. Give {name!r} in "
                    "`constants` to choose its value.",
                    UserWarning,
                )

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        constants: Mapping[str, Any] | None = None,
        combinatorial: bool = False,
        estimate: Sequence[str] | None = None,
        encoding: str | None = None,
    ) -> "ReactionNetwork":
        """Read a file of reaction text, or of SBML Level 2 or 3.

        For SBML, `estimate` names the parameters, by default each law's leading rate constant. All others are
        constants, whose values `constants` may change, and the file's values are the defaults of `simulate`.
        `encoding` is for a file that is not UTF-8 and has no byte-order mark.
        """
        source = os.fspath(path)
        text, guessed = decode(read_bytes(path, ModelError, _limits.MODEL_BYTES), source, ModelError, encoding)
        try:
            if text.lstrip().startswith("<") and not text.lstrip().startswith("<-"):
                return cls._from_sbml(text, constants, combinatorial, estimate)
            if estimate is not None:
                raise ModelError("`estimate` is for SBML. In reaction text, every name without a value is estimated.")
            network = cls(text, constants=constants, combinatorial=combinatorial)
        except ModelError as problem:
            hint = " The file is not UTF-8 and was read as Windows-1252; `encoding` changes that." * guessed
            raise ModelError(f"{source}: {problem}{hint}") from None
        if guessed and not network.text.isascii():
            warn(
                f"{source} is not UTF-8, and was read as Windows-1252. If its names look wrong, pass `encoding`.",
                UserWarning,
            )
        return network

    @classmethod
    def _from_sbml(
        cls, text: str, constants: Mapping[str, float] | None, combinatorial: bool, estimate: Sequence[str] | None
    ) -> "ReactionNetwork":
        if combinatorial:
            raise ModelError("`combinatorial` does not apply to SBML, whose laws are whole propensities.")
        names = [estimate] if isinstance(estimate, str) else estimate
        model = read_sbml(text, names, given_constants({} if constants is None else dict(constants)))
        network = cls.__new__(cls)
        indices = declaring(re.findall(NAME, " ".join([*model.lines, *model.constants])))
        network._read([*model.lines, *model.declared.lines(), *indices], model.constants, False)
        network.__dict__.update(
            _defaults=model.defaults,
            _outputs=model.outputs,
            _derived=model.derived,
            _settled=model.settled,
            _time_unit=model.time_unit,
        )
        for message in model.warnings:
            warn(message, UserWarning)
        start = np.array([model.defaults.get(name, -1.0) for name in network.species])
        counted = all(0 <= count <= _limits.COUNT and count.is_integer() for count in start.tolist())
        shortages = Shortages(network._kinetics)
        short = shortages.from_start(start) if counted else shortages.from_any_start(used_up=True)
        network._warn_once(short, model.ids)
        return network

    def to_sbml(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        rates: Mapping[str, float] | None = None,
        initial: Mapping[str, int] | None = None,
    ) -> str:
        """Return the network as SBML Level 3, with any `rates` and `initial`, and write it to `path` if given."""
        values = self._with_defaults(rates, initial)
        text = write_sbml(self._reactions, self.species, self._parameters, self._constants, values)
        if path is not None:
            with replacing(path) as partial:
                partial.write_text(text, encoding="utf-8")
        return text

    @classmethod
    def from_matrices(
        cls,
        reactants: Any,
        products: Any,
        *,
        species: Sequence[str] | None = None,
        rates: Sequence[str | float] | None = None,
        constants: Mapping[str, float] | None = None,
        combinatorial: bool = False,
    ) -> "ReactionNetwork":
        """Build a mass-action network from two matrices with a row for each reaction and a column for each species.

        `species` defaults to X1, X2, ..., and `rates` (names, numbers or expressions) to c1, c2, .... As in any
        network, the species end up in order of first appearance.
        """
        try:
            sides = np.array([reactants, products], dtype=float)
        except (TypeError, ValueError, OverflowError):
            sides = np.empty(0)
        if sides.ndim != 3 or not (np.isfinite(sides) & (sides >= 0) & (sides == np.round(sides))).all():
            raise ModelError("`reactants` and `products` must be matrices of one shape, of whole numbers from 0 up.")
        rows, columns = sides.shape[1:]
        if any(isinstance(given, str) or not isinstance(given, Iterable | None) for given in (species, rates)):
            raise ModelError("`species` and `rates` must be lists.")
        names = [f"X{s + 1}" for s in range(columns)] if species is None else list(map(str, species))
        laws = [f"c{j + 1}" for j in range(rows)] if rates is None else list(map(_rate_text, rates))
        if len(laws) != rows or len(set(names)) != len(names) or len(names) != columns:
            raise ModelError(f"The matrices need {rows} rates (one a row) and {columns} different species.")
        for name, used in zip(names, sides.max(axis=(0, 1), initial=0), strict=True):
            if not name.isidentifier() or not used:
                raise ModelError(f"The species {name!r} {'is not a name' if used else 'takes part in no reaction'}.")
        left, right = (
            [" + ".join(f"{row[s]:.0f} {names[s]}" for s in np.flatnonzero(row)) or "0" for row in side]
            for side in sides
        )
        lines = [f"{a} -> {b} @ {law}" for a, b, law in zip(left, right, laws, strict=True)]
        return cls(lines, constants=constants, combinatorial=combinatorial)

    @property
    def stoichiometry(self) -> np.ndarray:
        """Return the change in each species (rows) when each reaction (columns) fires."""
        matrix = self._kinetics.jumps.T.copy()
        matrix.flags.writeable = False
        return matrix

    @property
    def constants(self) -> Mapping[str, float]:
        """The names with known values are given here, in a mapping that cannot be changed."""
        return MappingProxyType(self._constants)

    @property
    def text(self) -> str:
        """Return the definitions and reactions as text that reads back, given the same `combinatorial`."""
        return "\n".join(self._short or [*self._definition_lines(), *self._kinetics.lines])

    def simulate(
        self,
        rates: Mapping[str, Any] | None = None,
        *,
        initial: Any = None,
        times: Iterable[float] | None = None,
        paths: int = 1,
        t0: float | None = None,
        covariates: Any = None,
        state: str | None = None,
        exact: Any = None,
        noise: Any = None,
        like: Any = None,
        method: str = "exact",
        random_seed: RandomSeed = None,
        cores: int | None = None,
        max_events: int = MAX_EVENTS,
    ) -> "xr.Dataset":
        """Draw exact paths, and return their counts at `times` as a Dataset of species with dims (path, time).

        The paths start from `initial` at time `t0`, by default 0. A seed fixes each path, whatever the times or the
        number of paths. A path that needs more than `max_events` reactions raises a ModelError. A network from SBML
        has the file's values as defaults, and also gives its constant species and those that rules assign. With
        groups, a bare name in `rates` or `initial` means all its entries. A species with phases is given as each of
        those, and as their total.

        `covariates` gives each covariate a value, or is a table like that of the data, in which a row holds until the
        next. If that table has a column `path`, one path is drawn for each of its labels.

        With `state` each path is one individual, and a column of that name holds its stage at the visits `times`.
        `initial` is then a stage, or a dict of each stage's chance. Each arrival in a stage of `exact` (in any, if that
        is True) gets a row at its very time, and nothing follows an absorbing row. `noise` may be a
        `Misclassification`, whose parameters `rates` then holds too. The Dataset is like that from `like`.

        `like` draws measurements instead. It is data, the result of a fit, or the file of either, and gives the paths,
        times, covariates, starts, measures, noise and empty cells. `rates` then holds the parameters of the noise and
        the start too, and a result's estimates stand for those that it lacks. The Dataset has the one dim `row`, and
        remembers its design, so that `fit_frem` takes it as it is.

        With `method="leaps"` many events are drawn at once wherever counts are large, so that the time hardly grows
        with them. That is an approximation. Small counts, and so all individuals, still move event by event.
        """
        one_of("method", method, ("exact", "leaps"))
        leaping = method == "leaps"
        if like is not None:
            design = {"times": times, "initial": initial, "t0": t0, "covariates": covariates}
            design |= {"state": state, "exact": exact, "noise": noise}
            if beside := [name for name, option in design.items() if option is not None] + ["paths"] * (paths != 1):
                raise ValueError(
                    f"`{beside[0]}` cannot be given beside `like`, whose data say what the paths, times, starts and "
                    "covariates are. For another design, pass other `Observations`."
                )
            limits = Seed.from_user(random_seed), whole_number("max_events", max_events)
            return self._simulate_like(rates, like, *limits, leaping)
        if times is None:
            raise TypeError("`simulate` needs `times`, or else data or a result as `like`.")
        t0 = 0.0 if t0 is None else as_number(t0)
        covariates = spread_covariates(self._groups, covariates, self._declared.covariates)
        if state is not None:
            recording = {"state": state, "exact": exact, "noise": noise, "initial": initial}
            limits = Seed.from_user(random_seed), whole_number("max_events", max_events)
            return self._simulate_stages(rates, times, paths, t0, covariates, recording, *limits)
        if exact is not None or noise is not None or isinstance(initial, str):
            raise ValueError(
                "`exact`, `noise` and a stage as `initial` describe individuals, so they need a name for the column of "
                "stages, as in `state='state'`. For noisy counts, pass `Observations` as `like`."
            )
        given = self._with_defaults(rates, initial)
        values = named_values({n: given[n] for n in self.parameters if n in given}, self.parameters, "rates")
        start = named_values({n: given[n] for n in self.species if n in given}, self.species, "initial", counts=True)
        courses, labels = courses_of(self._declared, covariates, t0, paths)
        paths = paths if labels is None else len(labels)
        propagator = Propagator(self._kinetics, self._parameters, values, leaping)
        dataset = simulate(propagator, courses, start, times, paths, random_seed, cores, max_events)
        dataset = with_covariates(dataset, self._declared, courses, labels)
        some = max(1, _CHECKED_COUNTS // (dataset.sizes["time"] * len(start)))
        reached = np.column_stack([dataset.variables[name].values[:some].ravel() for name in self.species])
        self._check_states(self._kinetics, start[None], reached)
        known: dict[str, Any] = self._constants | dict(zip(self.parameters, values, strict=True))
        known |= {name: dataset[name].values * 1.0 for name in self.species if self._outputs}
        known |= {} if self._declared.time is None else {self._declared.time: dataset["time"].values}
        for name, output in self._outputs.items():
            dataset[name] = dataset[self.species[0]] * 0.0 + evaluate(output, known)
        for name, phases in self._groups.phases.items():
            dataset[name] = sum(dataset[phase] for phase in phases)
        return dataset

    def with_effects(
        self, covariates: str | Sequence[str], *, on: str | Sequence[str] | None = None, data: Any = None
    ) -> "ReactionNetwork":
        """Return the network in which each rate `k` has become `k * exp(k_age * age + ...)`.

        Parameters
        ----------
        covariates
            Columns of the data. They are not centred, so `k` is then the rate at which all of them are 0.
        on
            The positive parameters that get effects. By default, all those that multiply whole propensities.
        data
            A table or `Observations`, which shows what the columns hold; without it they are taken as numbers. A
            column of text gets an effect such as `k_site_B` for each level but the first. Levels are sorted, unless
            a categorical column gives their order.
        """
        others = (*self.species, *self._constants, *self._named, *self._outputs)
        replaced, declared = effects(self._parameters, others, covariates, on, data)
        lines = [*self._rewritten(replaced, {}), *declared.lines()]
        network = ReactionNetwork._again(lines, self._constants, combinatorial=self.combinatorial)
        none = {name: 0.0 for name in network.parameters if name not in self.parameters and self._defaults}
        kept = {name: getattr(self, name) for name in _BEYOND_THE_TEXT if name in vars(self)}
        network.__dict__.update(kept, _defaults=self._defaults | none, _warned=self._warned)
        return network

    def _rewritten(self, replaced: Mapping[str, Expression], names: Mapping[str, str]) -> list[str]:
        """Return the named expressions, under any new `names`, and the reactions, with some names `replaced`."""
        lines = self._groups.lines()
        lines += [f"{names.get(n, n)} = {as_text(substitute(part, replaced))}" for n, part in self._named.items()]
        return lines + [f"{r.equation} @ {as_text(substitute(r.rate, replaced))}" for r in self._reactions]

    def _with_defaults(self, rates: Any, initial: Any) -> dict[str, float]:
        """Return the given values, and those of an SBML file, whose initial assignments follow what is given."""
        stated: dict[str, float] = {}
        rates = spread(self._groups, rates, self.parameters, "rates")
        initial = spread_counts(self._groups, initial, self.species)
        for given, names, what in ((rates, self.parameters, "rates"), (initial, self.species, "initial")):
            if given is not None:
                check_names(given, names, what, complete=False)
                present = list(given.keys())
                numbers = named_values(given, present, what, counts=what == "initial")
                stated |= zip(present, numbers.tolist(), strict=True)
        self._parameters.check(np.array([stated.get(name, np.nan) for name in self.parameters]), "rates")
        values = self._defaults | stated
        for name, expression in self._derived.items():
            with within(f"In the initial assignment {name} = {as_text(expression)}"):
                value = None if name in stated else fold(expression, values)
            if isinstance(value, float):
                values[name] = nearest_count(value) if name in self.species else value
        return values

    def _with(self, meanings: Mapping[str, str | float]) -> "ReactionNetwork":
        """Return the network in which some parameters are other parameters, or constants."""
        names = {name: meaning for name, meaning in meanings.items() if isinstance(meaning, str)}
        numbers = {name: meaning for name, meaning in meanings.items() if not isinstance(meaning, str)}
        taken = {*names.values(), *self._named, *self._constants, *self.species, *self.parameters}
        names |= {name: name + "_" * max(map(len, taken)) for name in self._named if name in names.values()}
        declared = self._declared.renamed({name: meanings.get(name, name) for name in self.parameters})
        lines = [*self._rewritten(names, names), *declared.lines()]
        network = ReactionNetwork._again(lines, self._constants | numbers, combinatorial=self.combinatorial)
        return network._remember(self._ties)

    def _with_constants(self, constants: Mapping[str, float]) -> "ReactionNetwork":
        """Return the network in which some constants have other values."""
        lines = [*self._rewritten({}, {}), *self._declared.lines()]
        return ReactionNetwork._again(lines, self._constants | dict(constants), combinatorial=self.combinatorial)

    def _written_out(self, expression: Expression) -> Expression:
        """Put the definitions into an expression, until none is left."""
        for _ in self._named:
            expression = substitute(expression, self._named)
        return expression

    def _definition_lines(self) -> list[str]:
        named = [f"{name} = {as_text(value)}" for name, value in {**self._constants, **self._named}.items()]
        return self._declared.lines() + named

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the text, and what SBML adds to it. All else is made again, and so is free to change."""
        extras = {name: value for name, value in vars(self).items() if name in _BEYOND_THE_TEXT}
        return {"text": self.text, "combinatorial": self.combinatorial, **extras}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "text" in state:
            self._read(state["text"], None, state["combinatorial"])
        else:  # the first release stored its parsed reactions
            self._read([reaction.line for reaction in state["_reactions"]], state["_constants"], state["combinatorial"])
        self.__dict__.update({name: value for name, value in state.items() if name in _BEYOND_THE_TEXT})

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("A ReactionNetwork cannot be changed; make a new one.")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReactionNetwork) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        named = frozenset({**self._constants, **self._named}.items())
        return self._kinetics.lines, named, frozenset(replace(self._declared, positive=[]).lines()), self.combinatorial

    def __repr__(self) -> str:
        if self._short:
            species, parameters = map(self._groups.abridged, (self.species, self.parameters))
            head = f"ReactionNetwork of {species}; parameters: {parameters or 'none'}"
            return "\n  ".join([head, *short_lines(self._short, self._groups)])
        width = max(len(r.equation) for r in self._reactions)
        rows = [
            r.line if r.change else f"{r.equation:<{width}}   at  {as_text(r.noisy or r.propensity)}"
            for r in self._reactions
        ]
        head = f"ReactionNetwork of {', '.join(self.species)}; parameters: {', '.join(self.parameters) or 'none'}"
        return "\n  ".join([head, *rows, *self._definition_lines()])

    def _repr_latex_(self) -> str:
        if self._short:
            return short_latex(short_lines(self._short, self._groups))

        def side(terms: Side) -> str:
            return " + ".join(as_latex(s) if n == 1 else rf"{n}\,{as_latex(s)}" for s, n in terms) or r"\emptyset"

        def law(reaction: Reaction) -> str:
            if (change := reaction.change) is None:
                return as_latex(reaction.noisy or reaction.propensity)
            times = ", ".join(map(as_latex, change.times))
            period = "" if change.period is None else rf"\text{{ every }} {as_latex(change.period)}"
            return rf"{as_latex(reaction.rate)} \text{{ {'after' if change.after else 'at'} }} {times}{period}"

        rows = [rf"{side(r.reactants)} &\to {side(r.products)} && {law(r)}" for r in self._reactions]
        rows += [f"{as_latex(name)} &= {as_latex(value)}" for name, value in {**self._constants, **self._named}.items()]
        for name, ends in self._declared.ranges.items():
            low, high = (as_latex(x) if math.isfinite(x) else "-" * (x < 0) + r"\infty" for x in ends)
            rows.append(rf"{as_latex(name)} &\in \left({low}, {high}\right)")
        for noise in self._declared.noises:
            rows.append(rf"{as_latex(noise.name)} &= \text{{{noise.kind}}}\left({as_latex(noise.sd)}\right)")
        if self._declared.step is not None:
            rows.append(rf"\text{{step}} &= {as_latex(self._declared.step)}")
        for name in self._declared.conditions:
            role = "the time" if name == self._declared.time else "a covariate"
            rows.append(rf"{as_latex(name)} &\text{{ is {role}}}")
        return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"


def _rate_text(rate: object) -> str:
    """Write one of the `rates` of `from_matrices` as it would stand after @."""
    if isinstance(rate, str):
        return " ".join(rate.split())
    if not math.isfinite(as_number(rate)):  # as text, nan or None would be a parameter's name
        raise ModelError(f"A rate must be a name, an expression or a finite number, not {rate!r}.")
    return repr(as_number(rate))


def check_names(given: Any, names: Sequence[str], what: str, *, complete: bool = True) -> None:
    """Refuse a mapping whose keys are not (all of) `names`."""
    if not hasattr(given, "keys"):
        raise ModelError(f"`{what}` must be a dict with the keys {', '.join(names)}, not {type(given).__name__}.")
    keys = list(given.keys())
    if unknown := [key for key in keys if key not in names]:
        raise ModelError(f"`{what}` has {unknown[0]!r}, which is not one of: {', '.join(names) or 'none'}.")
    if complete and (missing := [name for name in names if name not in keys]):
        raise ModelError(f"`{what}` has no value for {', '.join(map(repr, missing))}.")


def named_values(given: Any, names: Sequence[str], what: str, *, counts: bool = False) -> np.ndarray:
    """Read finite numbers, or `counts`, from the mapping that the option `what` gave, in the order of `names`."""
    check_names(given, names, what)
    values = np.empty(len(names))
    for i, name in enumerate(names):
        value = given[name]
        values[i] = as_number(value)
        if not math.isfinite(values[i]) or (counts and values[i] < 0):
            least = ", 0 or more" * counts
            raise ModelError(f"`{what}` gives {name!r} the value {value!r}; it must be a finite number{least}.")
        if counts and (values[i] % 1 or values[i] > _limits.COUNT):
            raise ModelError(
                f"`{what}` gives {name!r} the value {value!r}; counts are whole, up to {_limits.COUNT:.0e}."
            )
    return values
