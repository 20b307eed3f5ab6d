"""An annotation that marks a parameter as unknown and gives its range, for which SBML itself has no place."""

import math
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.network.sbml.mathml import name_of

_NAMESPACE = "urn:pymc-frem:1"


def annotation(low: float, high: float) -> str:
    return f'<annotation><frem:estimate xmlns:frem="{_NAMESPACE}" lower="{low!r}" upper="{high!r}"/></annotation>'


def marked(model: Any) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter that has the annotation."""
    ranges = {}
    for parameter in (parameter for parameter in model.getListOfParameters() if parameter.isSetAnnotation()):
        notes = parameter.getAnnotation()
        for note in map(notes.getChild, range(notes.getNumChildren())):
            if (note.getURI(), note.getName()) == (_NAMESPACE, "estimate"):
                try:
                    low, high = float(note.getAttrValue("lower")), float(note.getAttrValue("upper"))
                except ValueError:
                    low = high = math.nan
                if not low < high:
                    raise ModelError(f"The annotation of {parameter.getId()!r} does not give a range.")
                ranges[name_of(parameter.getId())] = low, high
    return ranges
