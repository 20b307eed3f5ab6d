"""The design of some data, which is how they were measured and how their paths start, as the JSON that results keep."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior, read_distribution
from pymc_frem.data.noise import KINDS
from pymc_frem.data.stages.options import Staging
from pymc_frem.network.printing import as_text

if TYPE_CHECKING:
    from pymc_frem.data.observations import Observations

DESIGN_ATTRIBUTE = "pymc_frem_design"  # of a result's observed data: their noise and start, as JSON


def _prior_record(prior: Prior) -> Any:
    if isinstance(prior, ByPath):
        return {
            label: [*_prior_record(own), *_tail_record(own)] if isinstance(own, Distribution) else own.text
            for label, own in prior.priors.items()
        }
    return prior.text if isinstance(prior, Parametric) else [prior.counts.tolist(), prior.chances.tolist()]


def _tail_record(prior: Prior) -> list[Any]:
    return [prior.tails.tolist(), prior.cut_at] if isinstance(prior, Distribution) and prior.tails is not None else []


def _stored_prior(name: str, record: Any) -> Any:
    if isinstance(record, dict):
        return ByPath({label: _stored_prior(name, own) for label, own in record.items()})
    if isinstance(record, str):
        return read_distribution(name, record)
    counts, chances, *tails = record
    far = (np.array(tails[0], float), tuple(tails[1])) if tails else (None, ())
    return Distribution(np.array(counts, float), np.array(chances, float), *far)


def design_text(seen: "Observations", *, tails: bool = True) -> str:
    """Write the measurements' model and the start as JSON, with or without their `tails`; "" for plain counts."""
    noise = {name: [type(model).__name__, *vars(model).values()] for name, model in seen._noise.items()}
    initial = {name: _prior_record(prior) for name, prior in seen._initial.items()}
    further = {
        "tails": {name: far for name, prior in seen._initial.items() if tails and (far := _tail_record(prior))},
        "measure": {name: as_text(expression) for name, expression in seen._measure.items()},
        "stationary": seen._stationary,
        "weight": seen._weight,
        "staging": seen._staging and asdict(seen._staging),
    }
    design = {"noise": noise, "initial": initial, "t0": seen._t0} | {key: own for key, own in further.items() if own}
    return json.dumps(design, default=float) if any(design.values()) or seen._t0 is not None else ""


def stored_design(text: str) -> dict[str, Any]:
    """Read back the options that `design_text` wrote."""
    try:
        design = json.loads(text)
        noise = {name: KINDS[kind](*arguments) for name, (kind, *arguments) in design["noise"].items()}
        far = design.get("tails", {})
        initial = {
            name: _stored_prior(name, own + far[name] if name in far else own)
            for name, own in design["initial"].items()
        }
        further = {key: design.get(key) for key in ("measure", "stationary", "weight")}
        further["staging"] = Staging(**design["staging"]) if "staging" in design else None
        return {"noise": noise, "initial": initial or None, "t0": design["t0"], **further}
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise DataError(f"The attribute {DESIGN_ATTRIBUTE!r} of the data is damaged.") from None
