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


@dataclass(frozen=True)
class Coefficients(Rows):
    """What multiplies each reaction's function of the state, in each of u intervals."""

    rates: np.ndarray  # (u, reactions)
    jacobian: np.ndarray  # (u, reactions, parameters) of the log rates in the log values

    @classmethod
    def plain(cls, rates: np.ndarray) -> "Coefficients":
        """The `rates` (u, reactions) alone, where no derivative is wanted."""
        return cls(rates, np.zeros((*rates.shape, 0)))

    def score(self, surplus: np.ndarray) -> np.ndarray:
        """The score (u, parameters), from each reaction's firings less those that its rate predicts (u, reactions)."""
        return (surplus[:, None] @ self.jacobian)[:, 0]

    def information(self, predicted: np.ndarray) -> np.ndarray:
        """The information (u, parameters) in whole paths, from the firings that the rates predict (u, reactions)."""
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
        """The network's parameters, and the `others`."""
        return Parameters(self._rates, others)

    def jacobian_of(self, targets: Sequence[object]) -> np.ndarray:
        """The derivatives (targets, parameters) of quantities each of which is a parameter's name, or else fixed."""
        return np.array([[float(target == name) for name in self.names] for target in targets]).reshape(
            len(targets), -1
        )

    def rates(self, values: np.ndarray) -> np.ndarray:
        """Each reaction's rate (..., reactions) at `values` (..., parameters). A fixed rate is part of its law."""
        return values @ self._jacobian.T + (1.0 - self._jacobian.sum(axis=1))

    def coefficients(self, values: np.ndarray, intervals: int = 1) -> Coefficients:
        """The coefficients of so many intervals, at `values` (parameters,) or with a row of values for each."""
        rates = np.array(np.broadcast_to(self.rates(values), (intervals, len(self._rates))), order="C")
        return Coefficients(rates, np.broadcast_to(self._jacobian, (intervals, *self._jacobian.shape)))

    def allows(self, given: np.ndarray) -> bool:
        """Whether numbers (..., parameters) on the user's scale are all within their ranges."""
        return bool(((given >= 0) & (given < _LARGEST) & ~self._outside(given)).all())

    def _outside(self, given: np.ndarray) -> np.ndarray:
        return (given == 0) & ~self.is_rate | (given > 1) & self.is_probability

    def inward(self, given: np.ndarray, what: str) -> np.ndarray:
        """The values for numbers (..., parameters) on the user's scale, which came from the option named `what`."""
        if (bad := self._outside(given)).any():
            name = self.names[np.argwhere(bad)[0][-1]]
            raise ModelError(f"`{what}` gives {name!r} the value {given[bad][0]:g}, which its noise cannot have.")
        return np.where(self.is_probability, given / np.maximum(1.0 - given, 1e-17), given)

    def outward(self, values: np.ndarray) -> np.ndarray:
        """The numbers on the user's scale."""
        with np.errstate(divide="ignore"):
            return np.where(self.is_probability, 1.0 / (1.0 + 1.0 / values), values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of the user's numbers in the logs of the values."""
        return np.where(self.is_probability, values / (1.0 + values) ** 2, values)
