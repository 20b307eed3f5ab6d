"""What the names of an SBML model stand for, in its laws and at its start."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import Expression, call, fold, names, product, substitute
from pymc_frem.network.sbml.mathml import TIME, from_ast, identifier, name_of

_NESTING = 100  # definitions inside one another; each takes several frames of Python's stack
_STEPS = 200_000  # expansions in all, since definitions that use each other twice double at every level


class Symbols:
    """The meanings of a model's names.

    Rules and functions are substituted at once. Initial assignments wait until it is known what is estimated.
    """

    def __init__(self, model: Any, overrides: Mapping[str, float]) -> None:
        self.model, self.overrides = model, overrides
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assigned = {
            entry.getSymbol(): entry.getMath() for entry in model.getListOfInitialAssignments() if entry.isSetMath()
        }
        self.references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        self._compartments = {name_of(compartment.getId()) for compartment in model.getListOfCompartments()}
        laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw()]
        local = {part.getId() for law in laws for part in local_parameters(law)}
        self.time = "t"
        while self.time in local or self.time in overrides or model.getElementBySId(self.time) is not None:
            self.time += "_"
        self._open: list[str] = []
        self._steps = 0
        self._assignments: dict[str, Expression | None] = {}
        self._sources: dict[str, dict[str, None]] = {}
        self._starts: dict[str, float | None] = {}

    @contextmanager
    def _expanding(self, name: str) -> Iterator[None]:
        """Guard the expansion of a name against circular and runaway definitions."""
        self._steps += 1
        if name in self._open or len(self._open) > _NESTING or self._steps > _STEPS:
            raise ModelError(f"{name!r} is defined through itself, or through too many others")
        self._open.append(name)
        try:
            yield
        except RecursionError:
            raise ModelError(f"{name!r} is defined through too many others") from None
        finally:
            self._open.pop()

    def expand(self, math: Any, local: Mapping[str, Expression]) -> Expression:
        """Convert libsbml's mathematics to an expression, in which the `local` names hide the model's."""
        return from_ast(
            math, lambda name: local[name] if name in local else self.symbol(name), self._apply, self._compartments
        )

    def _apply(self, name: str, arguments: list[Expression]) -> Expression:
        """Write out a call of a function that the model defines."""
        function = self.model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(arguments):
            raise ModelError(f"no function {name!r} of {len(arguments)} arguments is defined")
        local = {function.getArgument(k).getName(): argument for k, argument in enumerate(arguments)}
        with self._expanding(name):
            return self.expand(function.getBody(), local)

    def volume(self, species: Any) -> Expression:
        """Return what a species' amount is divided by where the species stands in mathematics."""
        compartment = self.model.getCompartment(species.getCompartment())
        plain = species.getHasOnlySubstanceUnits() or (
            compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        )
        return 1.0 if plain else self.symbol(species.getCompartment())

    def symbol(self, name: str) -> Expression:
        """Return what an identifier stands for in mathematics."""
        if name == TIME:
            return self.time
        if name in self.rules:
            with self._expanding(name):
                return self.expand(self.rules[name], {})
        if (species := self.model.getSpecies(name)) is not None:
            return name_of(name) if (volume := self.volume(species)) == 1.0 else call("/", name_of(name), volume)
        if name in self.references and self.references[name].isSetStoichiometryMath():
            with self._expanding(name):
                return self.stoichiometry(self.references[name])
        if not (name in self.references or self.model.getParameter(name) or self.model.getCompartment(name)):
            raise ModelError(f"{name!r} is not a species, a parameter, a compartment or a stoichiometry")
        return name_of(name)

    def stoichiometry(self, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            return self.expand(reference.getStoichiometryMath().getMath(), {})
        return self.symbol(reference.getId()) if reference.isSetId() else _stated(reference)

    def assignment(self, name: str) -> Expression | None:
        """Return what sets a value or an amount at the start, from other values and amounts at the start."""
        if name not in self._assignments:
            key, expression = identifier(name), None
            species = self.model.getSpecies(key)
            if name in self.overrides:
                pass
            elif key in self.assigned:
                assigned = self.expand(self.assigned[key], {})
                expression = assigned if species is None else product(assigned, self.volume(species))
            elif species is not None and species.isSetInitialConcentration():
                expression = product(species.getInitialConcentration(), self.symbol(species.getCompartment()))
            self._assignments[name] = None if expression is None else substitute(expression, {self.time: 0.0})
        return self._assignments[name]

    def sources(self, name: str) -> Collection[str]:
        """Return the names from which this one is assigned, however indirectly, each after its own sources."""
        if name not in self._sources:
            assignment, read = self.assignment(name), dict[str, None]()
            with self._expanding(identifier(name)):
                for source in () if assignment is None else dict.fromkeys(names(assignment)):
                    read |= dict.fromkeys((*self.sources(source), source))
            self._sources[name] = read
        return self._sources[name]

    def following(
        self, expression: Expression, free: Collection[str], changing: Collection[str], *, at_start: bool = False
    ) -> Expression:
        """Return the expression with every name that is assigned from the `free` ones replaced by its assignment.

        In a law, a `changing` species is its present count. Inside an assignment it is its amount at the start.
        """
        values: dict[str, Expression] = {}
        for name in dict.fromkeys(names(expression)):
            if name in free or (name in changing and not at_start):
                continue
            if any(source in free for source in self.sources(name)):
                assignment = self.assignment(name)
                assert assignment is not None
                with self._expanding(identifier(name)):
                    values[name] = self.following(assignment, free, changing, at_start=True)
            elif name in changing:
                if (amount := self.start(name)) is None:
                    raise ModelError(f"An initial assignment needs the amount of {name!r}, which the file lacks.")
                values[name] = amount
        return substitute(expression, values) if values else expression

    def with_numbers(self, expression: Expression, kept: Collection[str] = ()) -> Expression:
        """Put in the values at the start, except for the names in `kept` and those that have no value."""
        values = {name: self.start(name) for name in set(names(expression)) if name not in kept}
        return fold(expression, {name: value for name, value in values.items() if value is not None})

    def start(self, name: str) -> float | None:
        """Return the starting value of a parameter, compartment, stoichiometry or species; None if it is missing."""
        if name in self.overrides:
            return self.overrides[name]
        key = identifier(name)
        if (assignment := self.assignment(name)) is not None:
            if name not in self._starts:
                with self._expanding(key):
                    number = self.with_numbers(assignment)
                self._starts[name] = number if isinstance(number, float) else None
            return self._starts[name]
        if key in self.references:
            return _stated(self.references[key])
        if (species := self.model.getSpecies(key)) is not None:
            return species.getInitialAmount() if species.isSetInitialAmount() else None
        if (parameter := self.model.getParameter(key)) is not None:
            return parameter.getValue() if parameter.isSetValue() else None
        compartment = self.model.getCompartment(key)
        return compartment.getSize() if compartment is not None and compartment.isSetSize() else None


def varies(species: Any) -> bool:
    """Tell whether reactions change the species' amount."""
    return species is not None and not (species.getBoundaryCondition() or species.getConstant())


def local_parameters(law: Any) -> list[Any]:
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _stated(reference: Any) -> float:
    """Return a stated stoichiometry. libsbml gives a fraction in Level 2 as a numerator and a denominator."""
    return reference.getStoichiometry() / (reference.getDenominator() or float("nan"))
