"""The design of some data, which is how they were measured and how their paths start, as the JSON that results keep."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.covariate_table import CovariateTable
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior, read_distribution
from pymc_frem.data.noise import KINDS, Noise
from pymc_frem.data.stages.options import Staging
from pymc_frem.network.expression import Expression
from pymc_frem.network.printing import as_text

DESIGN_ATTRIBUTE = "pymc_frem_design"  # of a result's observed data: their noise and start, as JSON


def _prior_record(prior: Prior) -> Any:
    if isinstance(prior, ByPath):
        return {
            label: [*_prior_record(count), *_tail_record(count)] if isinstance(count, Distribution) else count.text
            for label, count in prior.priors.items()
        }
    return prior.text if isinstance(prior, Parametric) else [prior.counts.tolist(), prior.chances.tolist()]


def _tail_record(prior: Prior) -> list[Any]:
    return [prior.tails.tolist(), prior.cut_at] if isinstance(prior, Distribution) and prior.tails is not None else []


def _stored_prior(name: str, record: Any) -> Any:
    if isinstance(record, dict):
        return ByPath({label: _stored_prior(name, entry) for label, entry in record.items()})
    if isinstance(record, str):
        return read_distribution(name, record)
    counts, chances, *tails = record
    far = (np.array(tails[0], float), tuple(tails[1])) if tails else (None, ())
    return Distribution(np.array(counts, float), np.array(chances, float), *far)


class RecordedDesign(NamedTuple):
    """The options of `Observations` that a result keeps."""

    noise: Mapping[str, Noise]
    initial: Mapping[str, Prior]
    t0: float | None
    measure: Mapping[str, Expression]
    stationary: bool
    weight: str | None
    staging: Staging | None
    before: Mapping[str, Any]  # the covariates of the stationary law
    accumulate: tuple[str, ...]
    covariates: CovariateTable | None

    def text(self, *, tails: bool = True) -> str:
        """Write it as JSON, with or without the `tails` of the start. It is empty for plain counts."""
        noise = {name: [type(model).__name__, *model._record] for name, model in self.noise.items()}
        initial = {name: _prior_record(prior) for name, prior in self.initial.items()}
        further = {
            "tails": {name: far for name, prior in self.initial.items() if tails and (far := _tail_record(prior))},
            "measure": {name: as_text(expression) for name, expression in self.measure.items()},
            "stationary": dict(self.before) or self.stationary,
            "accumulate": self.accumulate,
            "covariates": self.covariates and self.covariates.record,
            "weight": self.weight,
            "staging": self.staging and asdict(self.staging),
        }
        design: dict[str, Any] = {"noise": noise, "initial": initial, "t0": self.t0}
        design |= {key: option for key, option in further.items() if option}
        return json.dumps(design, default=float) if any(design.values()) or self.t0 is not None else ""


def stored_design(text: str) -> dict[str, Any]:
    """Read back the options that `RecordedDesign.text` wrote."""
    try:
        design = json.loads(text)
        noise = {name: KINDS[kind](*arguments) for name, (kind, *arguments) in design["noise"].items()}
        far = design.get("tails", {})
        initial = {
            name: _stored_prior(name, record + far[name] if name in far else record)
            for name, record in design["initial"].items()
        }
        further = {key: design.get(key) for key in ("measure", "stationary", "weight", "accumulate", "covariates")}
        further["staging"] = Staging(**design["staging"]) if "staging" in design else None
        return {"noise": noise, "initial": initial or None, "t0": design["t0"], **further}
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise DataError(f"The attribute {DESIGN_ATTRIBUTE!r} of the data is damaged.") from None
