"""SBML Levels 2 and 3 as reaction text. A kinetic law is taken as the propensity, and an amount as a count."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.expression import Call, Expression, call, fold, names, product, without_factor
from pymc_frem.network.mathml import from_ast, identifier, name_of
from pymc_frem.network.printing import as_text


@dataclass(frozen=True)
class Imported:
    lines: list[str]
    constants: dict[str, float]
    defaults: dict[str, float]  # of parameters and initial counts
    outputs: dict[str, Expression]  # species that no reaction changes


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ModelError as problem:
        raise ModelError(f"{place}: {str(problem).rstrip('.')}.") from None


def _check_xml(text: str) -> None:
    """libsbml recurses without limit, so it only gets documents of a sane depth, and with no entities to expand."""
    parser, depth = expat.ParserCreate("utf-8"), [0]

    def enter(*_: object) -> None:
        depth[0] += 1
        if depth[0] > 3 * _limits.EXPRESSION_DEPTH:
            raise ModelError(f"Line {parser.CurrentLineNumber}: the XML is nested more than {depth[0] - 1} deep.")

    def leave(*_: object) -> None:
        depth[0] -= 1

    def declared(*_: object) -> None:
        raise ModelError(f"Line {parser.CurrentLineNumber}: SBML has no DOCTYPE declaration.")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = enter, leave, declared
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as problem:
        raise ModelError(f"This is not well-formed XML: {problem}.") from None


def _document(text: str) -> Any:
    try:
        import libsbml
    except ImportError:
        raise ModelError("Reading SBML needs python-libsbml: pip install 'pymc-frem[sbml]'.") from None
    text = text.lstrip()
    text = text.partition("?>")[2] if text.startswith("<?xml") else text  # it is decoded, whatever it declares
    _check_xml(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for k in range(document.getNumErrors()):
        if (error := document.getError(k)).getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise ModelError(
                f"Line {error.getLine()}: this is not valid SBML. {' '.join(error.getMessage().split())[:400]}"
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise ModelError("This is not a model in SBML Level 2 or 3.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if plugin.getPackageName() not in ("l3v2extendedmath", "layout", "render") and document.getPackageRequired(
            plugin.getURI()
        ):
            raise ModelError(f"The model needs the SBML package {plugin.getPackageName()!r}, which is not supported.")
    return document


def _refuse_unsupported(model: Any) -> None:
    found = [f"the event {event.getId() or k + 1!r}" for k, event in enumerate(model.getListOfEvents())]
    found += [f"the rate rule for {rule.getVariable()!r}" for rule in model.getListOfRules() if rule.isRate()]
    found += ["an algebraic rule" for rule in model.getListOfRules() if rule.isAlgebraic()]
    found += ["a constraint"] * bool(model.getNumConstraints())
    found += [f"the fast reaction {r.getId()!r}" for r in model.getListOfReactions() if r.isSetFast() and r.getFast()]
    scaled = [part for part in (model, *model.getListOfSpecies()) if part.isSetConversionFactor()]
    found += [f"the conversion factor {part.getConversionFactor()!r}" for part in scaled]
    if found:
        raise ModelError(
            f"The model has {', '.join(found[:8])}. A reaction network here has only reactions at constant rates."
        )
    if model.getNumReactions() > _limits.REACTIONS:
        raise ModelError(f"The model has more than the limit of {_limits.REACTIONS} reactions.")


class _Symbols:
    """What each of a model's names stands for, with rules and functions substituted."""

    def __init__(self, model: Any, overrides: Mapping[str, float]) -> None:
        self.model, self.overrides = model, overrides
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assigned = {entry.getSymbol(): entry.getMath() for entry in model.getListOfInitialAssignments()}
        self._open: list[str] = []
        self._steps = 0

    @contextmanager
    def _expanding(self, name: str) -> Iterator[None]:
        self._steps += 1
        if name in self._open or len(self._open) > 40 or self._steps > 200_000:
            raise ModelError(f"{name!r} is defined through itself, or through too many others")
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()

    def expand(self, math: Any, local: Mapping[str, Expression]) -> Expression:
        return from_ast(math, lambda name: local[name] if name in local else self.symbol(name), self._apply)

    def _apply(self, name: str, arguments: list[Expression]) -> Expression:
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(arguments):
            raise ModelError(f"no function {name!r} of {len(arguments)} arguments is defined")
        with self._expanding(name):
            return self.expand(
                function.getBody(), {function.getArgument(k).getName(): a for k, a in enumerate(arguments)}
            )

    def volume(self, species: Any) -> Expression:
        """By which an amount is divided where the species stands in mathematics."""
        compartment = self.model.getCompartment(species.getCompartment())
        plain = species.getHasOnlySubstanceUnits() or (
            compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        )
        return 1.0 if plain else self.symbol(species.getCompartment())

    def symbol(self, name: str) -> Expression:
        if name in self.rules:
            with self._expanding(name):
                return self.expand(self.rules[name], {})
        if (species := self.model.getSpecies(name)) is not None:
            return name_of(name) if (volume := self.volume(species)) == 1.0 else call("/", name_of(name), volume)
        if self.model.getParameter(name) is None and self.model.getCompartment(name) is None:
            raise ModelError(f"{name!r} is not a species, a parameter or a compartment")
        return name_of(name)

    def number(self, expression: Expression) -> float | None:
        """At the start, or None if a value is missing."""
        values = {name: self.start(name) for name in set(names(expression))}
        known = {name: value for name, value in values.items() if value is not None}
        return found if isinstance(found := fold(expression, known), float) else None

    def start(self, name: str) -> float | None:
        """A parameter's value, a compartment's size or a species' amount."""
        if name in self.overrides:
            return self.overrides[name]
        key = identifier(name)
        species, parameter, compartment = (
            self.model.getSpecies(key),
            self.model.getParameter(key),
            self.model.getCompartment(key),
        )
        with self._expanding(key):
            if key in self.assigned:
                return self.number(
                    product(self.expand(self.assigned[key], {}), 1.0 if species is None else self.volume(species))
                )
            if species is not None and species.isSetInitialConcentration():
                return self.number(product(species.getInitialConcentration(), self.symbol(species.getCompartment())))
        if species is not None:
            return species.getInitialAmount() if species.isSetInitialAmount() else None
        if parameter is not None:
            return parameter.getValue() if parameter.isSetValue() else None
        return compartment.getSize() if compartment is not None and compartment.isSetSize() else None


def _splits(law: Expression) -> Iterator[tuple[Expression, Expression]]:
    """Each way of reading a law as one part minus another."""
    match law:
        case Call("-", (ahead, back)) | Call("+", (ahead, Call("negate", (back,)))) if not isinstance(back, float):
            yield ahead, back
        case Call("*", (left, right)):
            yield from ((product(ahead, right), product(back, right)) for ahead, back in _splits(left))
            yield from ((product(left, ahead), product(left, back)) for ahead, back in _splits(right))
        case Call("/", (left, right)):
            yield from ((call("/", ahead, right), call("/", back, right)) for ahead, back in _splits(left))


def _side(references: Any, symbols: _Symbols) -> dict[str, int]:
    counts: dict[str, int] = {}
    for reference in references:
        species, count = symbols.model.getSpecies(reference.getSpecies()), reference.getStoichiometry()
        computed = reference.isSetStoichiometryMath() or reference.getId() in {*symbols.rules, *symbols.assigned}
        if species is None or computed or not (0 <= count <= _limits.COUNT and count.is_integer()):
            raise ModelError(f"{reference.getSpecies()!r} must be a species with a fixed, whole stoichiometry")
        if not (species.getBoundaryCondition() or species.getConstant()) and count:
            if species.getId() in symbols.rules:
                raise ModelError(f"{species.getId()!r} is changed both by it and by a rule")
            counts[name_of(species.getId())] = counts.get(name_of(species.getId()), 0) + int(count)
    return counts


def _reactions(
    symbols: _Symbols, local_values: dict[str, float | None]
) -> Iterator[tuple[str, dict[str, int], dict[str, int], Expression]]:
    model = symbols.model
    laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions()]
    taken = [part.getId() for law in laws if law is not None for part in _locals(law)]
    for reaction, law in zip(model.getListOfReactions(), laws, strict=True):
        with _within(f"In the reaction {reaction.getId()!r}"):
            if law is None:
                raise ModelError("there is no kinetic law")
            local: dict[str, Expression] = {}
            for part in _locals(law):
                key = part.getId()
                everyone = model.getSpecies(key), model.getParameter(key), model.getCompartment(key)
                name = name_of(key if taken.count(key) == 1 and not any(everyone) else f"{reaction.getId()}_{key}")
                while name in local_values or model.getElementBySId(identifier(name)) not in (None, part):
                    name += "_"
                local[key], local_values[name] = name, part.getValue() if part.isSetValue() else None
            left, right = _side(reaction.getListOfReactants(), symbols), _side(reaction.getListOfProducts(), symbols)
            parts = [(left, right, symbols.expand(law.getMath(), local))]
            if reaction.getReversible():
                ways = [
                    (a, b)
                    for a, b in _splits(parts[0][2])
                    if set(left) <= set(names(a)) and set(right) <= set(names(b))
                ]
                if len(ways) != 1:
                    raise ModelError(
                        "it is reversible, but its law cannot be split into forward minus backward. Write it as two "
                        'reactions, or set reversible="false" if it runs one way'
                    )
                parts = [(left, right, ways[0][0]), (right, left, ways[0][1])]
        yield from ((reaction.getId(), *part) for part in parts if left or right)


def _locals(law: Any) -> list[Any]:
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _estimable(chosen: Sequence[str], law: Expression) -> bool:
    inside = set(names(law)) & set(chosen)
    return len(inside) < 2 and all(without_factor(law, name) is not None for name in inside)


def read_sbml(text: str, estimate: Sequence[str] | None, overrides: Mapping[str, float]) -> Imported:
    document = _document(text)  # the model lives only as long as this does
    model, local_values = document.getModel(), dict[str, float | None]()
    _refuse_unsupported(model)
    symbols = _Symbols(model, overrides)
    reactions = list(_reactions(symbols, local_values))
    changing = {name for _, left, right, _ in reactions for name in (*left, *right)}
    used = list(dict.fromkeys(name for *_, law in reactions for name in names(law)))
    candidates = [
        name
        for name in used
        if (name in local_values or model.getParameter(identifier(name))) and name not in overrides
    ]
    if unknown := [name for name in estimate or () if name not in candidates]:
        raise ModelError(
            f"`estimate` has {unknown[0]!r}, which is not one of the laws' parameters: {', '.join(candidates)}."
        )
    chosen = list(estimate or ())
    for reaction, *_, law in reactions:
        if estimate is None and not set(names(law)) & set(chosen):
            fitting = (
                name
                for name in names(law)
                if name in candidates and all(_estimable([*chosen, name], other[3]) for other in reactions)
            )
            chosen += [name for name in [next(fitting, None)] if name is not None]
        elif not _estimable(chosen, law):
            raise ModelError(
                f"In the reaction {reaction!r}, `estimate` must leave one parameter that multiplies the law "
                f"{as_text(law)}."
            )
    outputs = {}
    for species in model.getListOfSpecies():
        if (name := name_of(species.getId())) not in changing:
            with _within(f"For the species {name!r}"):
                outputs[name] = (
                    product(symbols.symbol(species.getId()), symbols.volume(species))
                    if species.getId() in symbols.rules
                    else name
                )
    values = {}
    for name in dict.fromkeys(
        [*used, *sorted(changing), *(name for output in outputs.values() for name in names(output))]
    ):
        with _within(f"For {name!r}"):
            value = overrides.get(name, local_values[name]) if name in local_values else symbols.start(name)
        if value is not None:
            values[name] = (
                round(value) * 1.0 if name in changing and abs(value - round(value)) < 1e-9 * value else value
            )
        elif name in used and name not in changing and name not in chosen:
            raise ModelError(f"{name!r} has no value in the file. Give it in `constants`.")
    if unknown := [name for name in overrides if name not in values or name in changing]:
        raise ModelError(f"`constants` has {unknown[0]!r}, which is not a constant of this model.")
    sides = [
        [" + ".join(f"{n} {name}" for name, n in side.items()) or "0" for side in reaction[1:3]]
        for reaction in reactions
    ]
    return Imported(
        lines=[
            f"{left} => {right} @ {as_text(reaction[3])}"
            for (left, right), reaction in zip(sides, reactions, strict=True)
        ],
        constants={name: value for name, value in values.items() if name not in changing and name not in chosen},
        defaults={name: value for name, value in values.items() if name in changing or name in chosen},
        outputs={
            name: output for name, output in outputs.items() if set(names(output)) <= {*values, *changing, *chosen}
        },
    )
