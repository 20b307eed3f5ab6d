"""How a row of the table arises from the true state: pomp's measurement model. Every engine asks here."""

from collections.abc import Sequence

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.data.noise import Noise
from pymc_frem.kernels import noise as kernel
from pymc_frem.network.parameters import Parameters


class Measurement:
    """The measurement model: each species is exact or has its own `noise`. An empty cell has probability 1."""

    def __init__(self, noise: Sequence[Noise | None], rates: Parameters) -> None:
        self.noise = tuple(noise)
        self.kinds = np.array([kernel.EXACT if model is None else model._kind for model in noise])
        given = [1.0 if model is None else model._argument for model in noise]
        users: dict[str, Noise] = {}
        for name, model in zip(given, noise, strict=True):
            if not isinstance(name, str) or model is None:
                continue
            if name in rates.names or type(users.setdefault(name, model)) is not type(model):
                raise ModelError(f"{name!r} names the noise of a species, and also a rate or another kind of noise.")
        self.parameters = rates.extended({name: model._most for name, model in users.items()})
        self.jacobian = self.parameters.jacobian_of(given)  # (species, parameters)
        self._fixed = np.array([0.0 if isinstance(argument, str) else argument for argument in given], float)

    def arguments(self, values: np.ndarray) -> np.ndarray:
        """Return each species' sd, scale or p, at the parameters' `values`."""
        numbers = np.where(self.parameters.is_noise, self.parameters.outward(values), 0.0)
        return self._fixed + numbers @ self.jacobian.T

    def suggested(self, arguments: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The counts that a row suggests, with NaN for an empty cell."""
        return np.maximum(seen / np.where(self.kinds == kernel.NORMAL, 1.0, arguments), 0.0)

    def draw(self, values: np.ndarray, counts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw measurements of the true `counts` (..., species)."""
        seen = counts.astype(float)
        for s, (model, argument) in enumerate(zip(self.noise, self.arguments(values), strict=True)):
            if model is not None:
                seen[..., s] = model._draw(counts[..., s], argument, generator)
        return seen

    def log_probability(self, values: np.ndarray, seen: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the log-probability (n,) of the rows `seen` given `states`, its score and its information."""
        out = np.empty((3, *states.shape))
        seen, states = (np.array(np.broadcast_to(a, states.shape), float, order="C") for a in (seen, states))
        kernel.measure_all(self.kinds, np.atleast_2d(self.arguments(values)), seen, states, out)
        return out[0].sum(axis=1), out[1] @ self.jacobian, out[2] @ self.jacobian**2
