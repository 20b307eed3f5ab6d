"""What PyMC does not tell a distribution when it asks for a log-probability, read from the calls in progress.

What bears on a result rests on PyMC's public names: the argument `model` of the functions that draw, and the package
`pymc.stats`. The rest reads private names. If those change, it costs a surrogate which is not needed, or one over
another model's posterior, whose error is recorded all the same.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pymc as pm

_PREPARATIONS = ("assign_step_methods", "instantiate_steppers", "check_start_vals", "init_traces")


def _frames() -> Iterator[FrameType]:
    """Yield PyMC's calls in progress, from the innermost."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("pymc."):
            yield frame
        frame = frame.f_back


def asking_model() -> Any:
    """Return the model whose `logp` is being built, or None. It may be a copy, as `pm.do` makes, and in no context."""
    models = (frame.f_locals.get("self") for frame in _frames() if frame.f_code.co_name == "logp")
    return next((model for model in models if hasattr(model, "observed_RVs")), None)


def observed_for(design: Any) -> Any:
    """Return the value that a design's SRN has in the model that PyMC is drawing from, or None."""
    models: list[Any] = [frame.f_locals.get("model") for frame in _frames()]
    for model in filter(None, [*models, pm.Model.get_context(error_if_none=False)]):
        for variable in getattr(model, "observed_RVs", ()):
            if getattr(variable.owner.op, "design", None) is design:
                return model.rvs_to_values[variable].eval(mode="FAST_COMPILE")
    return None


def asked_pointwise() -> bool:
    """Tell whether the terms are wanted for a `log_likelihood` group, and not for sampling."""
    return any(frame.f_globals["__name__"].startswith("pymc.stats") for frame in _frames())


def _estimates(step: Any, design: Any) -> bool:
    steps = step if isinstance(step, list | tuple) else getattr(step, "methods", ())
    return design.made in [stepped.made for stepped in getattr(step, "designs", ())] or any(
        _estimates(inner, design) for inner in steps
    )


def only_preparing(design: Any) -> bool:
    """Tell whether `pm.sample` is preparing a run in which a step has its own estimates of this design's likelihood.

    It then builds the model's log-probability only to assign steps and to check the start.
    """
    preparing = False
    for frame in _frames():
        if preparing and frame.f_code.co_name == "sample":
            # A frozen model is no `Model`, and would keep the graph for later uses.
            return isinstance(frame.f_locals.get("model"), pm.Model) and _estimates(frame.f_locals.get("step"), design)
        preparing |= frame.f_code.co_name in _PREPARATIONS
    return False
