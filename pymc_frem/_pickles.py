"""Forwarding addresses for the classes that pickles from earlier releases name, so that those always open."""

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

from pymc_frem.kernels.laws import Laws

# For each module of a release, the present home of its classes. None stands for one whose contents are made anew.
_MOVED: dict[str, dict[str, str | None]] = {
    "network.tables": {"Tables": None, "_Law": None},
    "data.table": {"Table": "tables.table.Table"},
    "data.clock": {"Clock": "tables.clock.Clock"},
    "data.initial": {"Law": "data.distributions.Distribution"},
    "assess.table": {"Table": "assess.frame.Frame", "Column": "assess.frame.Column"},
}


class _Forwarding(ModuleType):
    """A module that is gone, and finds a class only when a pickle asks for it."""

    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.removeprefix("pymc_frem.")]
        if name not in homes:
            raise AttributeError(name)
        if (home := homes[name]) is None:
            return SimpleNamespace
        module, _, present = home.rpartition(".")
        return getattr(import_module(f"pymc_frem.{module}"), present)


# The first release pickled a network's compiled laws, with a field fewer. They are made anew, but must still open.
Laws.__new__.__defaults__ = (None,)

for _old in _MOVED:
    sys.modules[f"pymc_frem.{_old}"] = _Forwarding(f"pymc_frem.{_old}")
