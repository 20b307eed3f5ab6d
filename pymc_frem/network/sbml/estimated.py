"""The choice of which of an SBML model's parameters are estimated.

SBML does not mark any parameter as unknown. The user may name any that sets no stoichiometry and no event's time. The
default leaves each law with at most one, as a factor of the whole law, once the initial assignments are written out. It
takes none from an event's amount.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import Expression, names, without_factor
from pymc_frem.network.printing import as_text
from pymc_frem.network.sbml.symbols import Symbols


def _estimable(chosen: Collection[str], law: Expression) -> bool:
    """Tell whether at most one of the `chosen` is in the law, and multiplies all of it."""
    inside = set(names(law)) & set(chosen)
    return len(inside) < 2 and all(without_factor(law, name) is not None for name in inside)


class Choice:
    """The parameters that could be estimated, and the rules for choosing among them.

    `laws` are pairs of a reaction's id and its law, and `amounts` of an event's id and a number of firings. `fixed`
    maps what cannot be estimated to the reason.
    """

    def __init__(
        self,
        symbols: Symbols,
        laws: Sequence[tuple[str, Expression]],
        amounts: Sequence[tuple[str, Expression]],
        parameters: Collection[str],
        changing: Collection[str],
        fixed: Mapping[str, str],
    ) -> None:
        self.symbols, self.laws, self.changing, self.fixed = symbols, laws, changing, fixed
        self.reads = [
            dict.fromkeys(n for name in names(law) if name not in changing for n in (name, *symbols.sources(name)))
            for _, law in laws
        ]
        self.amounts = amounts
        self.in_amounts = {
            n: event for event, amount in amounts for name in names(amount) for n in (name, *symbols.sources(name))
        }
        self.candidates = {name: None for name in chain(*self.reads, self.in_amounts) if name in parameters}

    def _obstacle(self, chosen: Collection[str], name: str, *, named: bool = False) -> str | None:
        """Say why `name`, which is one of the `chosen`, cannot be estimated with them, or not unless it is `named`."""
        if name in self.fixed:
            return f"{self.fixed[name]}, so it cannot be estimated."
        if name in self.in_amounts and not named:
            return f"In the event {self.in_amounts[name]!r}, {name!r} sets an amount."
        for (reaction, law), read in () if named else zip(self.laws, self.reads, strict=True):
            if name in read and not _estimable(chosen, whole := self.symbols.following(law, chosen, self.changing)):
                return (
                    f"In the reaction {reaction!r}, {name!r} would not be the one parameter that multiplies the law "
                    f"{as_text(whole)}{'' if whole == law else ', in which initial assignments are written out'}. "
                    "Name it in `estimate` to fit it all the same."
                )
        return None

    def checked(self, estimate: Sequence[str]) -> set[str]:
        """Return the user's choice, or raise an error that says why it cannot be estimated."""
        if unknown := [name for name in estimate if name not in self.candidates]:
            raise ModelError(
                f"`estimate` has {unknown[0]!r}, which is not one of the laws' parameters: "
                f"{', '.join(self.candidates)}."
            )
        chosen = set(estimate)
        for name in estimate:
            if obstacle := self._obstacle(chosen, name, named=True):
                raise ModelError(obstacle)
        laws = [self.symbols.following(law, chosen, self.changing) for _, law in (*self.laws, *self.amounts)]
        used = {name for law in laws for name in names(law)}
        if idle := [name for name in estimate if name not in used]:
            raise ModelError(f"`estimate` has {idle[0]!r}, which only sets other parameters that are estimated too.")
        return chosen

    def by_default(self) -> tuple[set[str], list[str]]:
        """Choose each law's leading constant, breaking no initial assignment. Return those, and any warning."""
        sources = self.symbols.sources
        factors = [
            [n for n in dict.fromkeys(names(law)) if n in self.candidates and without_factor(law, n) is not None]
            for _, law in self.laws
        ]
        roots = {
            options[0]: [n for n in sources(options[0]) if n in self.candidates and not sources(n)]
            for options in factors
            if options and sources(options[0])
        }
        chosen, held = set[str](), dict[str, str]()
        # A constant comes before those that are assigned from it, which then follow it.
        for j in sorted(range(len(factors)), key=lambda j: len(sources(factors[j][0])) if factors[j] else 0):
            if not chosen.isdisjoint(self.reads[j]):
                continue
            candidates = roots.get(factors[j][0], []) if factors[j] else []
            shared = candidates if sum(set(candidates) == set(other) for other in roots.values()) > 1 else []
            for name in (*shared, *factors[j]):
                if not held.keys().isdisjoint(sources(name)):
                    continue
                trial = {*chosen, name}
                if (obstacle := self._obstacle(trial, name)) is None:
                    chosen = trial
                    break
                if name in factors[j] and all(_estimable(trial, law) for _, law in self.laws):
                    held.setdefault(name, obstacle)
        if not held:
            return chosen, []
        return chosen, [
            f"These rate constants keep the file's values, because initial assignments or events use them as more "
            f"than a factor: {', '.join(held)}. {next(iter(held.values()))} To drop an initial assignment, name its "
            "target in `estimate` or give it a value in `constants`."
        ]
