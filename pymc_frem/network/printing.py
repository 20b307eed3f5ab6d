"""Expressions as text that parses back to the same tree, and as LaTeX."""

from pymc_frem.network.expression import BINDING, COMPARISONS, FUNCTIONS, Call, Expression

_LATEX_SIGNS = {"*": r"\cdot", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "<": r"\lt", ">": r"\gt"}
_GREEK = {"alpha", "beta", "gamma", "delta", "epsilon", "eta", "theta", "kappa", "lambda", "mu", "nu", "rho", "sigma"}
_ATOM = 9  # the binding of a name, a number or a function: above every operator's, so it never needs brackets


def _binding(expression: Expression) -> int:
    """Return how tightly the expression's outermost operator binds."""
    if isinstance(expression, Call):
        return BINDING.get(expression.function, _ATOM)
    return BINDING["negate"] if isinstance(expression, float) and expression < 0 else _ATOM


def _needs_brackets(parent: Call) -> list[bool]:
    """Tell for each of an operator's arguments whether it needs brackets."""
    parent_binding = BINDING[parent.function]
    inner = [_binding(a) for a in parent.arguments]
    if parent.function == "negate" or parent.function in COMPARISONS:
        return [binding <= parent_binding for binding in inner]
    if parent.function == "^":
        return [inner[0] <= parent_binding, inner[1] < parent_binding]
    return [inner[0] < parent_binding, inner[1] <= parent_binding]


def as_text(expression: Expression) -> str:
    if not isinstance(expression, Call):
        return expression if isinstance(expression, str) else repr(expression).removesuffix(".0")
    parts = [as_text(a) for a in expression.arguments]
    if expression.function not in BINDING:
        return f"{expression.function}({', '.join(parts)})"
    parts = [f"({p})" if wrap else p for p, wrap in zip(parts, _needs_brackets(expression), strict=True)]
    if expression.function == "negate":
        return "-" + parts[0]
    return ("^" if expression.function == "^" else f" {expression.function} ").join(parts)


def as_latex(expression: Expression) -> str:
    if isinstance(expression, str):  # names hold word characters only, so the underscore is all there is to escape
        return rf"\{expression}" if expression in _GREEK else r"\mathrm{" + expression.replace("_", r"\_") + "}"
    if not isinstance(expression, Call):
        mantissa, _, exponent = as_text(expression).partition("e")
        return rf"({mantissa} \times 10^{{{int(exponent)}}})" if exponent else mantissa
    parts = [as_latex(a) for a in expression.arguments]
    if expression.function in FUNCTIONS:
        return rf"\operatorname{{{expression.function}}}\left({', '.join(parts)}\right)"
    if expression.function == "/":
        return rf"\frac{{{parts[0]}}}{{{parts[1]}}}"
    parts = [rf"\left({p}\right)" if wrap else p for p, wrap in zip(parts, _needs_brackets(expression), strict=True)]
    if expression.function == "negate":
        return "-" + parts[0]
    if expression.function == "^":
        return f"{{{parts[0]}}}^{{{parts[1]}}}"
    return f" {_LATEX_SIGNS.get(expression.function, expression.function)} ".join(parts)
