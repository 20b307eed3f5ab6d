"""An SBML model's unit of time, and a check that its amounts are numbers of molecules.

Units are warned of, and never converted.
"""

import math
from collections.abc import Collection
from typing import Any

from pymc_frem.network.sbml.mathml import name_of
from pymc_frem.tables.durations import SECONDS

_AVOGADRO = 6.02214076e23
_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": _AVOGADRO, "avogadro": _AVOGADRO}
_PREFIXES = {3: "kilo", 0: "", -3: "milli", -6: "micro", -9: "nano", -12: "pico", -15: "femto", -18: "atto"}
_CALENDAR_TOLERANCE = 0.02  # files take a month as 30 days
_TOLERANCE = 0.01  # files round Avogadro's number, some to 6e23


def _factor(kind: str, size: float, exponent: float) -> str:
    """Write one factor of a unit's definition in words, such as "micromole"."""
    prefixes = [word for power, word in _PREFIXES.items() if math.isclose(size, 10.0**power)]
    text = prefixes[0] + kind if prefixes and kind in ("mole", "gram") else f"{size:g} {kind}".removeprefix("1 ")
    return text if exponent == 1 else f"({text})^{exponent:g}"


def _unless_count(model: Any, unit: str) -> str | None:
    """Return the unit in words; None if it is one molecule, or if the file does not say what it is."""
    import libsbml

    if (definition := model.getUnitDefinition(unit)) is None:
        if unit == "substance" and model.getLevel() == 2:
            return "mole (the default of Level 2, since the file does not redefine 'substance')"
        undefined = libsbml.UnitKind_forName(unit) == libsbml.UNIT_KIND_INVALID
        return None if undefined or _MOLECULES.get(unit) == 1 else unit
    logarithm, words = 0.0, []
    for part in definition.getListOfUnits():
        kind, exponent = libsbml.UnitKind_toString(part.getKind()), part.getExponentAsDouble()
        size = part.getMultiplier() * float(f"1e{part.getScale()}")
        logarithm += exponent * math.log(size * _MOLECULES[kind]) if kind in _MOLECULES and size > 0 else math.nan
        words.append(_factor(kind, size, exponent))
    return None if abs(logarithm) < _TOLERANCE else f"{' * '.join(words)} (the unit {unit!r})"


def unit_warnings(model: Any, counted: Collection[str]) -> list[str]:
    """Return one warning if the `counted` species, or the extents of reactions, are not in molecules."""
    old = model.getLevel() == 2
    species: dict[str, list[str]] = {}
    for entry in model.getListOfSpecies():
        unit = entry.getSubstanceUnits() or ("substance" if old else model.getSubstanceUnits())
        if (name := name_of(entry.getId())) in counted and (words := _unless_count(model, unit)):
            species.setdefault(words, []).append(name)
    messages = [
        f"the amounts of {', '.join(group[:4])}{', ...' * (len(group) > 4)} in {words}"
        for words, group in list(species.items())[:4]
    ]
    # Level 2 has no extent: its laws are in `substance`, which says nothing new unless the file redefines it.
    extent = ("substance" if model.getUnitDefinition("substance") else "") if old else model.getExtentUnits()
    if (words := _unless_count(model, extent)) and words not in species:
        messages.append(f"its kinetic laws in {words} per unit of time")
    if not messages:
        return []
    way = "define the unit 'substance' as item" if old else 'set substanceUnits and extentUnits to "item"'
    return [
        f"The SBML model gives {' and '.join(messages)}. No unit is converted: the numbers are read as counts of "
        f"molecules, which sets the size of the noise. Rescale the model to molecules or, if its numbers already are "
        f"counts, {way}."
    ]


def time_unit(model: Any) -> str | None:
    """Return the unit of time in words, such as "minutes", if the file states one."""
    import libsbml

    unit = "time" if model.getLevel() == 2 else model.getTimeUnits()
    if (definition := model.getUnitDefinition(unit)) is None:
        return "seconds" if unit == "second" else None
    parts = list(definition.getListOfUnits())
    if len(parts) != 1 or parts[0].getKind() != libsbml.UNIT_KIND_SECOND or parts[0].getExponentAsDouble() != 1:
        return None
    seconds = parts[0].getMultiplier() * float(f"1e{parts[0].getScale()}")
    named = (name for name, size in SECONDS.items() if math.isclose(seconds, size, rel_tol=_CALENDAR_TOLERANCE))
    return next(named, f"units of {seconds:g} seconds")
