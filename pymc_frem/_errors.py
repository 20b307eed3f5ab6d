"""The package's exceptions and warnings, and checks of the arguments that every verb shares."""

import inspect
import math
import numbers
import os
import warnings


class ModelError(ValueError):
    """The network, or the rates given for it, cannot be used."""


class InvalidLaw(ModelError):
    """A propensity is negative or not finite. Where a climb only tried those rates, it steps back."""


class TooWide(InvalidLaw):
    """A first state's distribution cannot be computed at these rates, though the likelihood there need not be 0."""


class TooLarge(ModelError):
    """The exact likelihood is out of reach."""

    @classmethod
    def at(cls, row: str) -> "TooLarge":
        return cls(f"the interval to {row} needs too many states, or too many steps")

    def __str__(self) -> str:
        return (
            f"The exact likelihood is too large here: {self.args[0]}. Use `fit_frem`, or the likelihood 'frem', "
            "which need not list the states."
        )


class DataError(ValueError):
    """The observations cannot be read, or the network cannot have produced them."""


class RuledOut(DataError):
    """No path gives the data at these rates, though one may at others."""


class NoPath(RuntimeError):
    """No simulated path has met the data."""


class ConvergenceWarning(UserWarning):
    """A result cannot be trusted as it is. The message says why, and what to do."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's call, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check an option that counts something. A float such as 1e6 will do."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def positive_number(name: str, value: object) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise ValueError(f"`{name}` must be a positive number, not {value!r}.")


def optional_limit(name: str, value: object) -> float | None:
    return None if value is None else positive_number(name, value)


def fraction(name: str, value: object) -> float:
    """Check an option that lies in (0, 1]."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) <= 1:
        return float(value)
    raise ValueError(f"`{name}` must be above 0 and at most 1, not {value!r}.")


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}.")


def probability(name: str, value: object) -> float:
    """Check an option that lies in (0, 1)."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(f"`{name}` must be between 0 and 1, not {value!r}.")
