"""Expressions as text that parses back to the same tree, and as LaTeX."""

from pymc_frem.network.expression import BINDING, COMPARISONS, FUNCTIONS, Call, Expression

_LATEX_SIGNS = {"*": r"\cdot", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "<": r"\lt", ">": r"\gt"}
_GREEK = {"alpha", "beta", "gamma", "delta", "epsilon", "eta", "theta", "kappa", "lambda", "mu", "nu", "rho", "sigma"}


def _binding(expression: Expression) -> int:
    if isinstance(expression, Call):
        return BINDING.get(expression.function, 9)
    return BINDING["negate"] if isinstance(expression, float) and expression < 0 else 9


def _needs_brackets(parent: Call) -> list[bool]:
    own = BINDING[parent.function]
    inner = [_binding(a) for a in parent.arguments]
    if parent.function == "negate" or parent.function in COMPARISONS:
        return [binding <= own for binding in inner]
    if parent.function == "^":
        return [inner[0] <= own, inner[1] < own]
    return [inner[0] < own, inner[1] <= own]


def as_text(expression: Expression) -> str:
    if not isinstance(expression, Call):
        return expression if isinstance(expression, str) else repr(expression).removesuffix(".0")
    parts = [as_text(a) for a in expression.arguments]
    if expression.function in FUNCTIONS:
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
