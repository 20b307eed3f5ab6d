"""The unknowns of a model: their names and ranges, and the map from them to what the engines need.

Inside the package every parameter is held as a positive number with no upper limit, called its *value*, and all
derivatives are with respect to the logs of those. A probability is held as its odds. Engines never ask which parameter
belongs to which reaction. They get `Coefficients`, whose Jacobian carries their derivatives back to the parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._rows import Rows

_LARGEST = 1e100  # past this, sums of propensities could overflow
_LEAST_COMPLEMENT = 1e-17  # keeps the odds of a probability of 1 finite, and they still convert back to exactly 1


@dataclass(frozen=True)
class Coefficients(Rows):
    """What multiplies each reaction's function of the state, in each of u intervals."""

    rates: np.ndarray  # (u, reactions)
    jacobian: np.ndarray  # (u, reactions, parameters) of the log rates in the log values

    @classmethod
    def plain(cls, rates: np.ndarray) -> "Coefficients":
        """Wrap the `rates` (u, reactions) alone, for uses that want no derivative."""
        return cls(rates, np.zeros((*rates.shape, 0)))

    def score(self, surplus: np.ndarray) -> np.ndarray:
        """Return the score (u, parameters), given the firings less those that the rates predict (u, reactions)."""
        return (surplus[:, None] @ self.jacobian)[:, 0]

    def information(self, predicted: np.ndarray) -> np.ndarray:
        """Return the information (u, parameters) in whole paths, given the predicted firings (u, reactions)."""
        return np.einsum("uj,ujp,ujp->up", predicted, self.jacobian, self.jacobian)


class Parameters:
    """The network's parameters, followed by those of the measurements."""

    def __init__(self, rates: Sequence[str | None], others: Mapping[str, float] | None = None) -> None:
        """`rates` names each reaction's parameter, if it has one. `others` maps further names to their upper limits."""
        self._rates, others = tuple(rates), others or {}
        own = tuple(dict.fromkeys(name for name in rates if name is not None))
        self.names = (*own, *others)
        self.is_rate = np.arange(len(self.names)) < len(own)
        self.is_probability = np.array([others.get(name) == 1.0 for name in self.names], bool)
        self._jacobian = self.jacobian_of(rates)

    def __len__(self) -> int:
        return len(self.names)

    def extended(self, others: Mapping[str, float]) -> "Parameters":
        """Return the network's parameters, and the `others`."""
        return Parameters(self._rates, others)

    def jacobian_of(self, targets: Sequence[object]) -> np.ndarray:
        """Return the derivatives (targets, parameters) of quantities that are each a parameter's name or fixed."""
        return np.array([[float(target == name) for name in self.names] for target in targets]).reshape(
            len(targets), -1
        )

    def rates(self, values: np.ndarray) -> np.ndarray:
        """Return the rates (..., reactions) at `values` (..., parameters). A fixed rate is part of its law."""
        return values @ self._jacobian.T + (1.0 - self._jacobian.sum(axis=1))

    def coefficients(self, values: np.ndarray, intervals: int = 1) -> Coefficients:
        """Return the coefficients of so many intervals, at `values` (parameters,) or with a row of values for each."""
        rates = np.array(np.broadcast_to(self.rates(values), (intervals, len(self._rates))), order="C")
        return Coefficients(rates, np.broadcast_to(self._jacobian, (intervals, *self._jacobian.shape)))

    def allows(self, given: np.ndarray) -> bool:
        """Tell whether numbers (..., parameters) on the user's scale are all within their ranges."""
        return bool(((given >= 0) & (given < _LARGEST) & ~self._outside(given)).all())

    def _outside(self, given: np.ndarray) -> np.ndarray:
        return (given == 0) & ~self.is_rate | (given > 1) & self.is_probability

    def inward(self, given: np.ndarray, what: str) -> np.ndarray:
        """Convert numbers (..., parameters) on the user's scale, from the option named `what`, to values."""
        if (bad := self._outside(given)).any():
            name = self.names[np.argwhere(bad)[0][-1]]
            raise ModelError(f"`{what}` gives {name!r} the value {given[bad][0]:g}, which its noise cannot have.")
        return np.where(self.is_probability, given / np.maximum(1.0 - given, _LEAST_COMPLEMENT), given)

    def outward(self, values: np.ndarray) -> np.ndarray:
        """Convert values to numbers on the user's scale."""
        with np.errstate(divide="ignore"):
            return np.where(self.is_probability, 1.0 / (1.0 + 1.0 / values), values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Return the derivatives of the user's numbers in the logs of the values."""
        return np.where(self.is_probability, values / (1.0 + values) ** 2, values)
