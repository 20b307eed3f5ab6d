"""What each command does."""

import argparse
import json
import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np

import pymc_frem as pf
from pymc_frem import pipeline
from pymc_frem._errors import probability
from pymc_frem.assess.summary import effects_in
from pymc_frem.cli.inputs import (
    READING,
    connect,
    read_data,
    read_initial,
    read_inputs,
    read_network,
    read_noises,
    refuse,
)
from pymc_frem.cli.output import (
    INTERRUPTED,
    NOT_CONVERGED,
    check_output,
    nested,
    print_fit,
    print_json,
    save,
    show_each,
    show_table,
)
from pymc_frem.data.binding import bind
from pymc_frem.data.distributions import label_text
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.series import StageSeries
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.network.quantities import read_quantities
from pymc_frem.paths.draws import apart_from
from pymc_frem.results.like import is_result
from pymc_frem.results.stored import fit_and_data


def run_fit(args: argparse.Namespace) -> int:
    network, data = read_inputs(args)
    check_output(args)
    if args.by:
        refuse(args, ["hazard_ratios"], "does not apply to --by")
    else:
        refuse(args, ["species"], "says what the matrix of --by counts, which is missing")
    if args.derived and not args.by:  # so that a misspelt name is refused before the work
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit will say it
            read_quantities(dict(args.derived), [network], bind(network, data).parameters.names)
    if args.hazard_ratios:
        effects_in(network)  # which refuses a network that has none, before the work
    options = {"tolerance": args.tolerance, "max_events": args.max_events, "checkpoint": args.checkpoint}
    options = {key: value for key, value in options.items() if value is not None}
    if args.method == "exact" and options.keys() - ({"checkpoint"} if args.by else set()):
        raise ValueError("--tolerance, --max-events and --checkpoint do not apply to --method exact.")
    options |= {"initvals": dict(args.start), "cores": args.cores, "progressbar": not args.quiet}
    options["max_seconds"] = args.max_seconds
    with nullcontext() if args.scheduler is None else connect(args.scheduler) as client:
        if args.by:
            options |= {"by": args.by if args.by[1:] else args.by[0], "species": args.species, "method": args.method}
            options["derived"] = dict(args.derived) or None
            return show_each(args, pf.fit_each(network, data, executor=client, random_seed=args.seed, **options))
        if args.method == "exact":
            result = pf.fit_exact(network, data, executor=client, random_seed=args.seed or 0, **options)
        else:
            result = pf.fit_frem(network, data, method=args.method, executor=client, random_seed=args.seed, **options)
    converged = bool(result["fit"]["converged"])
    notes = json.loads(result["fit"].attrs["warnings"])
    try:
        print_fit(args, result, notes)
    finally:  # a pipe that was closed must not lose the file
        if args.output is not None:
            save(result, args.output, converged)
    if converged:
        return 0
    return INTERRUPTED if any(pipeline.INTERRUPTED in note for note in notes) else NOT_CONVERGED


def run_simulate(args: argparse.Namespace) -> int:
    network = read_network(args)
    check_output(args)
    options = {"paths": args.paths, "random_seed": args.seed, "cores": args.cores}
    options["method"] = "leaps" if args.by_leaps else "exact"
    options["covariates"] = args.covariates or dict(args.covariate) or None
    of_tables = (*READING, "column", "measure", "noise", "before", "accumulate")
    if args.data is None:
        refuse(args, of_tables, "says how to read the table of --like, which is missing")
        options |= {key: getattr(args, key) for key in ("times", "t0", "state", "exact")}
        options["noise"] = read_noises(args).get(args.state)
        drawn = network.simulate(dict(args.rate), initial=read_initial(args), **options)
    else:
        if saved := is_result(args.data):
            of_designs = (*of_tables, "initial", "t0", "state", "exact", "misread")
            refuse(args, of_designs, "does not apply to a saved fit, which remembers its design")
        elif args.covariates:  # the table of --like takes them
            del options["covariates"]
        drawn = network.simulate(dict(args.rate), like=args.data if saved else read_data(args), **options)
    table = drawn.to_dataframe(["path", "time"] if "path" in drawn.dims else None).reset_index()
    show_table(args, table[["path", "time", *drawn.data_vars]])
    return 0


def run_check(args: argparse.Namespace) -> int:
    network, data = read_inputs(args)
    report: dict[str, Any] = {
        "species": network.species,
        "parameters": network.parameters,
        "network": repr(network).splitlines()[1:],
    }
    lines = [repr(network)]
    if data is not None:
        series = bind(network, data)
        problem = pose(series)
        if (reason := unidentified(series)) is not None:
            raise pf.ModelError(reason)
        unit = series.source._clock.unit
        rows = as_dataset(series).to_dataframe()
        rows = rows[["path", "time", *rows.columns.drop(["path", "time"])]]
        hidden = [name for name in series.kinetics.species if name not in rows and not isinstance(series, StageSeries)]
        missing = int((rows.isna() | (rows == "")).to_numpy().sum())
        report |= {"paths": len(series.labels), "intervals": len(series.ends), "hidden": hidden, "missing": missing}
        report |= {"time_unit": unit, "data": rows.to_dict("list")}
        report |= {"measure": dict(args.measure), "stationary": series.source._stationary}
        report |= {"unknowns": series.parameters.names}
        lines += [f"The column {name} measures {text}." for name, text in report["measure"].items()]
        lines += ["Each path starts in the stationary law."] * report["stationary"]
        if isinstance(series, StageSeries):
            panel = series.panel
            stages = np.array(network.species)
            report["labels"] = {
                label: stages[mask].tolist() for label, mask in zip(panel.labels, panel.members, strict=False)
            }
            report["arrivals"] = int(panel.arrival.sum())
            renamed = {label: named for label, named in report["labels"].items() if named != [label]}
            lines += [f"The label {label} stands for {' or '.join(named)}." for label, named in renamed.items()]
            lines += [f"Rows that give the very time of an arrival: {report['arrivals']:,}."] * bool(panel.timed.any())
        if further := series.parameters.names[len(network.parameters) :]:
            lines.append(f"The noise and the start add the parameters {', '.join(further)}.")
        pieces = f"{len(series.ends):,} intervals, of which {np.sum(~problem.direct):,} need a filter"
        if series.source._stationary and not np.diff(series.time)[series.ends - 1].any():
            pieces = "all are snapshots"
        lines += [
            f"{len(rows):,} rows on {len(series.labels):,} path(s): {pieces}; {missing:,} missing cells"
            + f"; hidden: {', '.join(hidden)}" * bool(hidden)
            + f"; time is in {unit}" * bool(unit),
            rows.to_string(index=False, max_rows=20),
        ]
    if args.json:
        print_json(report)
    else:
        print(*lines, "No fault was found.", sep="\n")
    return 0


def run_stages(args: argparse.Namespace) -> int:
    """Print the transition matrix if there is a time T, and otherwise the sojourn times."""
    options: dict[str, Any] = {"covariates": dict(args.covariate), "t0": args.t0, "prob": args.prob}
    if "t" in args:
        table = pf.transition_matrix(args.result, args.t if args.t[1:] else args.t[0], **options)
    else:
        table = pf.sojourn(args.result, until=args.until, **options)
    unit = table.attrs.get("time_unit")
    if args.json:
        content = nested(table)
        print_json((content if table.index.nlevels > 1 else {"stages": content}) | {"time_unit": unit})
    else:
        print(table.to_string() + f"\ntime is in {unit}" * bool(unit))
    return 0


def run_forecast(args: argparse.Namespace) -> int:
    check_output(args)
    tail = None if args.prob is None else (1 - probability("prob", args.prob)) / 2
    options: dict[str, Any] = {"draws": args.draws, "max_seconds": args.max_seconds, "cores": args.cores}
    options |= {"covariates": args.covariates or dict(args.covariate) or None, "constants": dict(args.constant) or None}
    if args.path:
        labels = {label_text(label): label for label in fit_and_data(args.result)[1]["path"].values.tolist()}
        options["path"] = [labels.get(text, text) for text in args.path]
    drawn = pf.forecast(args.result, args.times, random_seed=args.seed, **options)
    first = "draw"
    if tail is not None:
        [first] = apart_from(["band"], list(map(str, drawn)))
        drawn = drawn.quantile([tail, 0.5, 1 - tail], "draw", skipna=False).rename({"quantile": first})
        drawn = drawn.assign_coords({first: ["lower", "median", "upper"]})
    show_table(args, drawn.to_dataframe([first, "path", "time"]).reset_index())
    return 0


def run_profile(args: argparse.Namespace) -> int:
    options = {key: getattr(args, key) for key in ("prob", "tolerance", "max_events", "max_seconds", "cores")}
    options |= {"var_names": args.parameter, "derived": dict(args.derived) or None, "progressbar": not args.quiet}
    with nullcontext() if args.scheduler is None else connect(args.scheduler) as client:
        table = pf.profile(args.result, executor=client, random_seed=args.seed, **options)
    if args.json:
        print_json({"parameters": table.to_dict("index"), "prob": args.prob})
    else:
        print(table.to_string())
    return NOT_CONVERGED if table[["lower", "upper"]].isna().any(axis=None) else 0
