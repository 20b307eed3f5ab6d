"""A propensity taken apart into a coefficient, which the state does not enter, and a factor of the state.

Whatever else varies within that factor, such as a Hill constant, is replaced by the name of an *inner* coefficient.
So the engines see numbers for each interval, and know nothing of parameters, covariates or time.
"""

from collections.abc import Collection, Iterator

from pymc_frem.network.expression import Call, Expression, call, names, product, without_factor


def inner_name(k: int) -> str:
    """No user can write such a name."""
    return f"#{k}"


def factors_of(expression: Expression, below: bool = False) -> Iterator[tuple[Expression, bool]]:
    """Yield the factors of a product, and whether each divides."""
    if isinstance(expression, Call) and expression.function in ("*", "/"):
        yield from factors_of(expression.arguments[0], below)
        yield from factors_of(expression.arguments[1], below != (expression.function == "/"))
    else:
        yield expression, below


def separate(
    propensity: Expression, species: Collection[str], constants: Collection[str]
) -> tuple[Expression, Expression, tuple[Expression, ...]]:
    """Return the coefficient, the factor, and what each inner coefficient in the factor stands for."""

    def varying(expression: Expression) -> list[str]:
        return [name for name in dict.fromkeys(names(expression)) if name not in species and name not in constants]

    def reads_state(expression: Expression) -> bool:
        return any(name in species for name in names(expression))

    if not (unknown := varying(propensity)):
        return 1.0, propensity, ()
    if len(unknown) == 1 and (whole := without_factor(propensity, unknown[0])) is not None:
        return unknown[0], whole, ()
    sides: list[Expression] = [1.0, 1.0]
    for part, divides in factors_of(propensity):
        side = reads_state(part)
        sides[side] = call("/", sides[side], part) if divides else product(sides[side], part)
    coefficient, factor = sides
    for name in varying(factor):  # as in k * A + k * B
        if (rest := without_factor(factor, name)) is not None:
            coefficient, factor = product(coefficient, name), rest
    inner: dict[Expression, str] = {}

    def hollowed(part: Expression) -> Expression:
        if not varying(part):
            return part
        if not isinstance(part, Call) or not reads_state(part):
            return inner.setdefault(part, inner_name(len(inner)))
        return call(part.function, *map(hollowed, part.arguments))

    return coefficient, hollowed(factor), tuple(inner)
