"""The assignments by which an event fires a reaction a given number of times, as far as its reactants last."""

from collections import Counter
from collections.abc import Mapping

from pymc_frem import _limits
from pymc_frem.network.expression import Call, Expression, call, product

ALL = float(_limits.COUNT)  # so many firings leave no reactant
Firing = tuple[dict[str, int], dict[str, int], Expression]  # reactants, products, and the number of firings


def as_assignments(reactants: dict[str, int], products: dict[str, int], firings: Expression) -> dict[str, Expression]:
    """Return the new count of each species that changes."""
    jumps = {name: products.get(name, 0) - reactants.get(name, 0) for name in reactants | products}
    for name, need in reactants.items():
        if jumps[name] >= 0:
            firings = call("*", call(">=", name, float(need)), firings)
        elif need == 1:
            firings = call("min", firings, name)
        else:
            spare = call("max", call("-", name, float(need + jumps[name])), 0.0)
            firings = call("min", firings, call("floor", call("/", spare, float(-jumps[name]))))
    return {
        name: call("+" if jump > 0 else "-", name, product(float(abs(jump)), firings))
        for name, jump in jumps.items()
        if jump
    }


def _needs(firings: Expression, counts: set[str]) -> tuple[dict[str, int], Expression]:
    """Return the reactants that limit some firings, and the number without those limits."""
    match firings:
        case Call("*", (Call(">=", (str(name), float(need))), rest)) if name in counts:
            pass
        case Call("min", (rest, str(name))) if name in counts:
            need = 1.0
        case Call(
            "min",
            (rest, Call("floor", (Call("/", (Call("max", (Call("-", (str(name), float(kept))), _)), float(used))),))),
        ) if name in counts:
            need = kept + used
        case _:
            return {}, firings
    reactants, number = _needs(rest, counts)
    return reactants | {name: int(need)}, number


def as_firing(assigned: Mapping[str, Expression], counts: set[str]) -> Firing | None:
    """Undo `as_assignments` for a reaction with reactants, or return None if no such reaction gives the assignments."""
    jumps: dict[str, int] = {}
    firings: Expression = 0.0
    for name, value in assigned.items():
        match value:
            case Call("+" | "-" as sign, (_, Call("*", (float(size), firings)))):
                jumps[name] = int(size if sign == "+" else -size)
            case Call("+" | "-" as sign, (_, firings)):
                jumps[name] = 1 if sign == "+" else -1
    reactants, number = _needs(firings, counts)
    products = Counter(reactants)
    products.update(jumps)
    firing = reactants, dict(+products), number
    return firing if min(reactants.values(), default=0) > 0 and as_assignments(*firing) == assigned else None
