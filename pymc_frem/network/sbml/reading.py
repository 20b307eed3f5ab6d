"""The reader that turns SBML Levels 2 and 3 into reaction text.

A kinetic law is taken as the propensity, and an amount as a count. What a plain reaction network cannot express, such
as a rate rule, is refused.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.declarations import POSITIVE, Declarations
from pymc_frem.network.definitions import within
from pymc_frem.network.expression import Call, Expression, call, names, nearest_count, product, substitute
from pymc_frem.network.printing import as_text
from pymc_frem.network.sbml.estimated import Choice
from pymc_frem.network.sbml.events import read_events, stepped
from pymc_frem.network.sbml.firings import ALL
from pymc_frem.network.sbml.mathml import identifier, name_of
from pymc_frem.network.sbml.symbols import Symbols, local_parameters, varies
from pymc_frem.network.sbml.units import time_unit, unit_warnings
from pymc_frem.network.sbml.writing import NAMESPACE


@dataclass(frozen=True)
class Imported:
    """An SBML model as reaction text, with all that the text cannot hold."""

    lines: list[str]
    declared: Declarations
    constants: dict[str, float]
    defaults: dict[str, float]  # of parameters and initial counts
    outputs: dict[str, Expression]  # species that are no counts
    derived: dict[str, Expression]  # defaults that are assigned from other defaults, each after its own sources
    settled: dict[str, tuple[Expression, float]]  # constants that are assigned from initial counts, with their values
    ids: list[str]  # of the reaction or the event on each line
    time_unit: str | None
    warnings: list[str]


def _check_xml(text: str) -> None:
    """Refuse XML that is very deep or could define entities, since libsbml recurses without limit."""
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
    """Parse the text with libsbml, and refuse what is invalid or needs an unsupported package."""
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
        package = plugin.getPackageName()
        if package not in ("l3v2extendedmath", "layout", "render") and document.getPackageRequired(plugin.getURI()):
            raise ModelError(f"The model needs the SBML package {package!r}, which is not supported.")
    return document


def _refuse_unsupported(model: Any) -> None:
    unsupported = [f"the rate rule for {rule.getVariable()!r}" for rule in model.getListOfRules() if rule.isRate()]
    unsupported += ["an algebraic rule" for rule in model.getListOfRules() if rule.isAlgebraic()]
    unsupported += ["a constraint"] * bool(model.getNumConstraints())
    unsupported += [
        f"the fast reaction {r.getId()!r}" for r in model.getListOfReactions() if r.isSetFast() and r.getFast()
    ]
    scaled = [part for part in (model, *model.getListOfSpecies()) if part.isSetConversionFactor()]
    unsupported += [f"the conversion factor {part.getConversionFactor()!r}" for part in scaled]
    if unsupported:
        raise ModelError(
            f"The model has {', '.join(unsupported[:8])}. A network here changes only by its reactions, and by events "
            "at fixed times."
        )
    if model.getNumReactions() + model.getNumEvents() > _limits.REACTIONS:
        raise ModelError(f"The model has more than the limit of {_limits.REACTIONS} reactions and events.")


def _splits(law: Expression) -> Iterator[tuple[Expression, Expression]]:
    """Yield each way of reading a law as one part minus another."""
    match law:
        case Call("-", (ahead, back)) | Call("+", (ahead, Call("negate", (back,)))) if not isinstance(back, float):
            yield ahead, back
        case Call("*", (left, right)):
            yield from ((product(ahead, right), product(back, right)) for ahead, back in _splits(left))
            yield from ((product(left, ahead), product(left, back)) for ahead, back in _splits(right))
        case Call("/", (left, right)):
            yield from ((call("/", ahead, right), call("/", back, right)) for ahead, back in _splits(left))


def _side(references: Any, symbols: Symbols, setters: set[str]) -> dict[str, int]:
    """Return the count of each species that changes. The names that set a stoichiometry are added to `setters`."""
    counts: dict[str, int] = {}
    for reference in references:
        species, stated = symbols.model.getSpecies(reference.getSpecies()), symbols.stoichiometry(reference)
        is_varying = any(varies(symbols.model.getSpecies(identifier(name))) for name in names(stated))
        count = nearest_count(number) if isinstance(number := symbols.with_numbers(stated), float) else -1.0
        if species is None or is_varying or not (0 <= count <= _limits.COUNT and count.is_integer()):
            raise ModelError(f"{reference.getSpecies()!r} must be a species with a fixed, whole stoichiometry")
        if varies(species):
            setters.update(source for name in names(stated) for source in (name, *symbols.sources(name)))
        if varies(species) and count:
            if species.getId() in symbols.rules:
                raise ModelError(f"{species.getId()!r} is changed both by it and by a rule")
            counts[name_of(species.getId())] = counts.get(name_of(species.getId()), 0) + int(count)
    return counts


def _unguarded(law: Any, reactants: Mapping[str, int]) -> Any:
    """Take off a `piecewise` that only stops a law while a reactant is missing, since here every law stops so."""
    import libsbml

    if law is None or law.getType() != libsbml.AST_FUNCTION_PIECEWISE or law.getNumChildren() != 3:
        return law
    guard = " && ".join(f"({identifier(name)} >= {count})" for name, count in reactants.items())
    stated, otherwise = (libsbml.formulaToL3String(law.getChild(k)) for k in (1, 2))
    return law.getChild(0) if otherwise == "0" and guard in (stated, f"({stated})") else law


def _reactions(
    symbols: Symbols, local_values: dict[str, float | None], fixed: dict[str, str]
) -> Iterator[tuple[str, dict[str, int], dict[str, int], Expression]]:
    """Yield each reaction's id, reactants, products and law. A reversible reaction gives two.

    This fills in `local_values` with the laws' local parameters, and `fixed` with what sets a stoichiometry.
    """
    model = symbols.model
    laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions()]
    taken = [part.getId() for law in laws if law is not None for part in local_parameters(law)]
    for reaction, law in zip(model.getListOfReactions(), laws, strict=True):
        with within(f"In the reaction {reaction.getId()!r}"):
            if law is None:
                raise ModelError("there is no kinetic law")
            local: dict[str, Expression] = {}
            for part in local_parameters(law):
                key = part.getId()
                everyone = model.getSpecies(key), model.getParameter(key), model.getCompartment(key)
                name = name_of(key if taken.count(key) == 1 and not any(everyone) else f"{reaction.getId()}_{key}")
                while name in local_values or model.getElementBySId(identifier(name)) not in (None, part):
                    name += "_"
                local[key], local_values[name] = name, part.getValue() if part.isSetValue() else None
            setters: set[str] = set()
            left = _side(reaction.getListOfReactants(), symbols, setters)
            right = _side(reaction.getListOfProducts(), symbols, setters)
            fixed |= {name: f"In the reaction {reaction.getId()!r}, {name!r} sets a stoichiometry" for name in setters}
            parts = [(left, right, symbols.expand(_unguarded(law.getMath(), left), local))]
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


def _line(prefix: str | None, left: Mapping[str, int], right: Mapping[str, int], law: Expression) -> str:
    """Write a reaction, or with the `prefix` of its times a change."""
    before, after = (" + ".join(f"{n} {name}" for name, n in side.items()) or "0" for side in (left, right))
    if prefix is None:
        return f"{before} => {after} @ {as_text(law)}"
    takes_all = law == ALL and sum(left.values()) == 1 and left.keys().isdisjoint(right)
    return f"{prefix}: {before} -> {after} @ 1" if takes_all else f"{prefix}: {_line(None, left, right, law)}"


def _outputs(
    symbols: Symbols, chosen: Collection[str], changing: Collection[str], steps: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Return an expression for the amount of each species that is not among the `changing` counts."""
    outputs = {}
    for species in symbols.model.getListOfSpecies():
        if (name := name_of(key := species.getId())) not in changing:
            with within(f"For the species {name!r}"):
                amount = product(symbols.symbol(key), symbols.volume(species)) if key in symbols.rules else name
                outputs[name] = symbols.following(substitute(amount, steps), chosen, changing)
    return outputs


def _assigned_from(symbols: Symbols, targets: Iterable[str], free: Collection[str]) -> dict[str, Expression]:
    """Write out the targets that are assigned from `free` names in terms of those, each after its sources."""
    assigned = {}
    for name in sorted(targets, key=lambda name: (len(symbols.sources(name)), name)):
        if (assignment := symbols.assignment(name)) is not None and any(n in free for n in symbols.sources(name)):
            with within(f"For {name!r}"):
                whole = symbols.with_numbers(symbols.following(assignment, free, ()), free)
            if all(source in free for source in names(whole)):
                assigned[name] = whole
    return assigned


def _marked(model: Any) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter that has the writer's annotation."""
    ranges = {}
    for parameter in (parameter for parameter in model.getListOfParameters() if parameter.isSetAnnotation()):
        notes = parameter.getAnnotation()
        for note in map(notes.getChild, range(notes.getNumChildren())):
            if (note.getURI(), note.getName()) == (NAMESPACE, "estimate"):
                try:
                    low, high = float(note.getAttrValue("lower")), float(note.getAttrValue("upper"))
                except ValueError:
                    low = high = math.nan
                if not low < high:
                    raise ModelError(f"The annotation of {parameter.getId()!r} does not give a range.")
                ranges[name_of(parameter.getId())] = low, high
    return ranges


def read_sbml(text: str, estimate: Sequence[str] | None, overrides: Mapping[str, float]) -> Imported:
    """Read a model. `estimate` names its parameters, and `overrides` replaces the values of constants."""
    document = _document(text)  # the model lives only as long as this does
    model = document.getModel()
    local_values: dict[str, float | None] = {}
    fixed: dict[str, str] = {}
    _refuse_unsupported(model)
    symbols = Symbols(model, overrides)
    reactions = list(_reactions(symbols, local_values, fixed))
    events = read_events(symbols, [law for *_, law in reactions], fixed)
    steps = stepped(events, symbols.time)
    reactions = [(key, left, right, substitute(law, steps)) for key, left, right, law in reactions]
    changes = [(event.id, *firing) for event in events for firing in event.firings]
    prefixes = [None] * len(reactions) + [event.prefix for event in events for _ in event.firings]
    rows = reactions + changes
    changing = {name for _, left, right, _ in rows for name in (*left, *right)}
    read = dict.fromkeys(name for *_, law in rows for name in names(law))
    for name in (*read, *sorted(changing)):
        with within(f"For {name!r}"):
            symbols.sources(name)  # so that a fault in an assignment is reported with its place
    parameters = {*local_values, *(name_of(part.getId()) for part in model.getListOfParameters())} - set(overrides)
    rates, amounts = ([(key, law) for key, _, _, law in part] for part in (reactions, changes))
    choice = Choice(symbols, rates, amounts, parameters, changing, fixed)
    ranges = _marked(model)
    if estimate is None and ranges:
        estimate = [name for name in ranges if name in choice.candidates]
    chosen, warnings = choice.by_default() if estimate is None else (choice.checked(estimate), [])
    laws = [symbols.following(law, chosen, changing) for *_, law in rows]
    used = dict.fromkeys(name for law in laws for name in names(law))
    outputs = _outputs(symbols, chosen, changing, steps)
    values = {}
    needed = dict.fromkeys([*used, *sorted(changing), *(name for output in outputs.values() for name in names(output))])
    for name in (name for name in needed if name != symbols.time):
        with within(f"For {name!r}"):
            value = overrides.get(name, local_values[name]) if name in local_values else symbols.start(name)
        if value is not None:
            values[name] = nearest_count(value) if name in changing else value
        elif name in used and name not in changing and name not in chosen:
            raise ModelError(f"{name!r} has no value in the file. Give it in `constants`.")
    sources = {source for name in (*needed, *read) for source in (name, *symbols.sources(name))}
    if unknown := [name for name in overrides if name in changing or not (name in sources or name in fixed)]:
        raise ModelError(f"`constants` has {unknown[0]!r}, which is not a constant of this model.")
    free = changing | chosen
    settled = _assigned_from(symbols, (read.keys() | used.keys()) - free, changing)
    negative = [name for name in estimate or () if values.get(name, 0.0) < 0]
    ranges = dict.fromkeys(negative, (-math.inf, math.inf)) | {n: ends for n, ends in ranges.items() if n in chosen}
    # Here a name like `t` is known to be a parameter, and declaring its range says so.
    positive = [name for name in estimate or () if name in ("t", "time") and ranges.get(name, POSITIVE) == POSITIVE]
    ranges = {name: ends for name, ends in ranges.items() if ends != POSITIVE}
    known = {*values, *free, symbols.time}
    return Imported(
        declared=Declarations(symbols.time if symbols.time in needed else None, ranges=ranges, positive=positive),
        lines=[_line(prefix, *row[1:3], law) for prefix, row, law in zip(prefixes, rows, laws, strict=True)],
        constants={name: value for name, value in values.items() if name not in free},
        defaults={name: value for name, value in values.items() if name in free},
        outputs={name: output for name, output in outputs.items() if set(names(output)) <= known},
        derived=_assigned_from(symbols, free, free),
        settled={
            name: (expression, value)
            for name, expression in settled.items()
            if chosen.isdisjoint(symbols.sources(name)) and (value := symbols.start(name)) is not None
        },
        ids=[row[0] for row in rows],
        time_unit=time_unit(model),
        warnings=unit_warnings(model, changing) + warnings,
    )
