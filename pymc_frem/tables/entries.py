"""The one spelling of an entry of a group, such as `I[child]` or `contact[child, adult]`, in models and in tables."""

from collections.abc import Iterable

Labels = tuple[str, ...]


def entry(base: str, labels: Iterable[str]) -> str:
    """Spell the entry of `base` that has these labels. Without any, that is the bare name."""
    return f"{base}[{inside}]" if (inside := ", ".join(labels)) else base


def split_entry(name: str) -> tuple[str, Labels]:
    """Return a name's base and its labels, of which a bare name has none."""
    base, bracket, inside = name.removesuffix("]").rpartition("[")
    if not (base and bracket and name.endswith("]")):
        return name, ()
    return base, tuple(label.strip() for label in inside.split(","))
