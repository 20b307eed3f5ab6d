"""The command line. Results go to standard output; progress, warnings and errors to standard error."""

import argparse
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pymc_frem as pf
from pymc_frem import _limits
from pymc_frem._interrupts import Shield
from pymc_frem._text import replacing
from pymc_frem.assess.summary import effects_in
from pymc_frem.data.binding import bind
from pymc_frem.data.noise import KINDS
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.series import StageSeries
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.network.indices import between_commas
from pymc_frem.results.containers import as_netcdf
from pymc_frem.results.like import is_result
from pymc_frem.tables.cells import read_labels, read_numbers
from pymc_frem.tables.headers import find_column
from pymc_frem.tables.numerals import as_inert
from pymc_frem.tables.table import read_table

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
_CODES = f"Exit codes: 0 done, {BAD_INPUT} bad input, {NOT_CONVERGED} no convergence, {INTERRUPTED} interrupted."
_NOISES: dict[str, Any] = {kind._flag: kind for kind in KINDS.values() if kind._flag}
_NOISES["rounded-normal"] = partial(pf.NormalNoise, rounded=True)
# The options that only say how to read a table, and that `Observations` takes as they are.
_READING = ("time", "path", "group", "time_unit", "dayfirst", "decimal", "sheet", "stationary", "weight")


def _pair(read: Callable[[str], Any], form: str, text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, whose value is converted by `read`."""
    name, sign, value = text.rpartition("=")
    with suppress(KeyError, TypeError, ValueError):
        if sign:
            return name.strip(), read(value.strip())
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _noise(text: str) -> Any:
    """Read a noise such as `normal:2` or `negative-binomial:k,rho`."""
    kind, _, arguments = text.partition(":")
    return _NOISES[kind.casefold()](*(_number_or_text(part.strip()) for part in between_commas(arguments) if arguments))


def _species(text: str) -> str | list[str]:
    """Read what a column or a label stands for: one name, or several with commas between them."""
    return parts if len(parts := between_commas(text)) > 1 else text


def _start(text: str) -> tuple[str, Any] | Path:
    """Read one `--initial`: a species with its count or distribution, or else a stage or the file of a table."""
    if "=" not in text or os.path.isfile(text):
        return Path(text)
    return _pair(_number_or_text, "SPECIES=COUNT", text)


def _times(text: str) -> list[float]:
    """Read a list of times, or a range START:STOP:STEP that includes its end."""
    with suppress(ValueError, OverflowError):
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, step = map(float, text.split(":"))
        if step > 0 and 0 <= (steps := math.floor((stop - start) / step + 1e-9)) <= _limits.SIMULATED_VALUES / 100:
            return [float(f"{start + k * step:.15g}") for k in range(steps + 1)]
    raise argparse.ArgumentTypeError(f"{text!r} is not a list like 0,1,5 or a range like 0:10:0.5")


def _repeated(verb: Any, flag: str, form: str, text: str, **options: Any) -> None:
    verb.add_argument(flag, metavar=form, action="append", help=f"{text}; may be repeated", **options)


def _pairs(verb: Any, flag: str, form: str, read: Callable[[str], Any], text: str) -> None:
    _repeated(verb, flag, form, text, type=partial(_pair, read, form), default=[])


def _verb(verbs: Any, name: str, action: Callable[[argparse.Namespace], int], text: str) -> argparse.ArgumentParser:
    verb = verbs.add_parser(name, help=text, description=text, epilog=_CODES)
    verb.set_defaults(action=action)
    return verb


def _add_stage_verbs(verbs: Any) -> None:
    """Add the commands that read a saved fit of a model of stages."""
    matrix = _verb(verbs, "transition-matrix", _stages, "Give the chances to be in each stage a time T later.")
    sojourn = _verb(verbs, "sojourn", _stages, "Give the mean length of a stay in each stage.")
    for verb in (matrix, sojourn):
        verb.add_argument("result", metavar="FIT", help="the netCDF file from `fit --output`")
        _pairs(verb, "--covariate", "NAME=VALUE", str, "a covariate's number or level")
        verb.add_argument("--t0", type=float, help="when the individual sets out, if the rates change in time")
        verb.add_argument("--prob", type=float, default=0.95, help="of the intervals (0.95)")
        verb.add_argument("--json", action="store_true", help="print JSON")
    matrix.add_argument("t", metavar="T", type=float, help="in the unit of the rates")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("pymc-frem", description=pf.__doc__, epilog=_CODES)
    parser.add_argument("--version", action="version", version=pf.__version__)
    verbs = parser.add_subparsers(required=True, metavar="COMMAND")
    fit = _verb(verbs, "fit", _fit, "Estimate the rates.")
    simulate = _verb(verbs, "simulate", _simulate, "Draw exact paths, or new measurements, as CSV.")
    check = _verb(
        verbs, "check", _check, "Show the propensities and the data as read, and validate them without fitting."
    )
    _add_stage_verbs(verbs)
    for verb in (fit, simulate, check):
        verb.add_argument("model", help="reaction text, or SBML")
        verb.add_argument("--json", action="store_true", help="print JSON")
        verb.add_argument("--combinatorial", action="store_true", help="2 P -> ... @ c fires at c P (P - 1) / 2")
        _repeated(verb, "--estimate", "NAME", "for SBML, a parameter to estimate")
        verb.add_argument("--encoding", help="of text files with no byte-order mark that are not UTF-8")
        _pairs(verb, "--constant", "NAME=VALUE", float, "a known value")
        starts = (
            "a count at the start; with data also text like 'S=binomial(38000, eta)', or the file of a table with "
            "a row for each path; with --state a STAGE or STAGE=CHANCE"
        )
        _repeated(verb, "--initial", "SPECIES=COUNT", starts, type=_start, default=[])
        verb.add_argument("--t0", type=_number_or_text, help="the time, date or duration at which --initial holds")
        verb.add_argument("--state", metavar="COLUMN", help="each path is one individual, and this column its stage")
        timed = verb.add_mutually_exclusive_group()
        _repeated(timed, "--exact", "STAGE", "its rows give the very time of arrival")
        timed.add_argument("--exact-all", dest="exact", action="store_const", const=True, help="every change is a row")
    for verb in (fit, check):
        verb.add_argument("data", nargs=None if verb is fit else "?", help="a table: CSV, TSV, spaced text or xlsx")
        verb.add_argument("--covariates", metavar="TABLE", help="a table of covariates, by time, by path or both")
        _repeated(verb, "--effect", "COLUMN", "give this covariate log-linear effects")
        verb.add_argument("--on", metavar="RATE", action="append", help="a rate that gets the effects; by default all")
    for reader in (fit, check, simulate.add_argument_group("how to read the table of --like")):
        reader.add_argument("--time", metavar="COLUMN", help="the column of times")
        reader.add_argument("--path", metavar="COLUMN", help="the column that tells paths apart")
        _repeated(reader, "--group", "COLUMN", "the column that tells groups apart in a long table")
        reader.add_argument("--time-unit", help="in which to count dates and durations")
        reader.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="read 01/02/2024 as 1 February")
        reader.add_argument("--decimal", choices=".,", metavar="SIGN", help="the decimal sign, . or ,")
        reader.add_argument("--sheet", help="of a workbook")
        _pairs(
            reader,
            "--column",
            "COLUMN=SPECIES",
            _species,
            "a column's species or covariate; with --state also a label's stages, like alive=Well,Ill",
        )
        reader.add_argument("--weight", metavar="COLUMN", help="how many identical paths each path stands for")
        _pairs(reader, "--misread", "TRUE:RECORDED=CHANCE", _number_or_text, "with --state, a number or a name")
        _pairs(reader, "--measure", "COLUMN=EXPRESSION", str, "what a column records, like 'P + 2 * P2' or 'change(R)'")
        reader.add_argument(
            "--stationary", action="store_true", default=None, help="paths start in the law reached from --initial"
        )
        _pairs(
            reader,
            "--noise",
            "SPECIES=KIND:ARG",
            _noise,
            "normal:SD,SCALE, rounded-normal:SD,SCALE, poisson:SCALE,OFFSET, binomial:P, negative-binomial:SIZE,SCALE,"
            "OFFSET or lognormal:SD,SCALE,OFFSET, with numbers, names or expressions",
        )
        _pairs(reader, "--before", "NAME=VALUE", _number_or_text, "a covariate in the stationary law of the start")
        _repeated(reader, "--accumulate", "COLUMN", "this column of changes counts from its own last filled cell")
    for verb, kind in ((fit, "netCDF, or with --by as CSV"), (simulate, "CSV")):
        verb.add_argument("--output", "-o", type=Path, help=f"write the result here, as {kind}")
        verb.add_argument("--seed", type=int, help="fixes the result")
        verb.add_argument("--cores", type=int)
    fit.add_argument("--method", choices=("auto", "accelerated", "em", "exact"), default="auto")
    fit.add_argument("--tolerance", type=float, help="the Monte Carlo error allowed, in standard errors (0.05)")
    fit.add_argument("--max-events", type=float, help="the budget")
    fit.add_argument("--max-seconds", type=float, help="stop the search then, and give what was reached")
    fit.add_argument("--checkpoint", type=Path, help="keep the work here, and resume from it")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster, as tcp://host:8786")
    fit.add_argument("--quiet", action="store_true", help="show no progress")
    fit.add_argument("--hazard-ratios", action="store_true", help="show each log-linear effect b as exp(b)")
    _repeated(fit, "--by", "COLUMN", "fit each of its labels separately, or the `columns` or `rows` of a matrix")
    fit.add_argument("--species", help="with --by, what a matrix counts")
    _pairs(fit, "--start", "NAME=VALUE", float, "a starting value")
    _pairs(simulate, "--rate", "NAME=VALUE", float, "a parameter's value")
    given = simulate.add_mutually_exclusive_group()
    _pairs(given, "--covariate", "NAME=VALUE", str, "a covariate's number or level")
    given.add_argument("--covariates", metavar="TABLE", help="a table of covariates, by time, by path or both")
    design = simulate.add_mutually_exclusive_group(required=True)
    design.add_argument("--times", type=_times, help="a list like 0,1,5 or a range like 0:10:0.5")
    design.add_argument("--like", dest="data", metavar="FILE", help="draw measurements like a table's or a saved fit's")
    simulate.add_argument("--paths", type=int, default=1)
    simulate.add_argument("--by-leaps", action="store_true", help="draw many events at once where counts are large")
    return parser


def _network(args: argparse.Namespace) -> pf.ReactionNetwork:
    options = {"combinatorial": args.combinatorial, "estimate": args.estimate, "encoding": args.encoding}
    return pf.ReactionNetwork.from_file(args.model, constants=dict(args.constant), **options)


def _initial(args: argparse.Namespace) -> Any:
    """Gather `--initial`: a dict, or a DataFrame by path to which each SPECIES=COUNT adds a column."""
    files = [entry for entry in args.initial if isinstance(entry, Path)]
    shared = dict(entry for entry in args.initial if not isinstance(entry, Path))
    if not files:
        return shared
    if args.state is not None and len(args.initial) == 1 and not files[0].expanduser().is_file():
        return {str(files[0]): 1}
    if args.data is None or not files[-1].expanduser().is_file() or files[1:]:
        raise ValueError(f"--initial {files[-1]}: give SPECIES=COUNT, or with data the file of one table by path.")
    import pandas as pd

    table = read_table(files[0], args.encoding, decimal=args.decimal)
    if (path := find_column(table, {name: name for name in table.columns}, [args.path or "path", "path"])) is None:
        raise ValueError(f"The table {files[0]} of --initial needs a column {args.path or 'path'!r}.")
    if twice := [name for name in shared if name in table.columns]:
        raise ValueError(f"--initial gives {twice[0]!r} both by itself and in {files[0]}.")
    labels, rows = read_labels(table, path)
    cells = {
        name: read_numbers(table, name) if args.state else [None if cell == "" else cell for cell in cells]
        for name, cells in table.columns.items()
        if name != path
    }
    return pd.DataFrame(cells, labels[rows]).assign(**shared)


def _noises(args: argparse.Namespace) -> dict[str, Any]:
    """Gather `--noise`, and `--misread` as the noise of the column of stages."""
    chances: dict[str, dict[str, float | str]] = {}
    for pair, chance in args.misread:
        stages = [part.strip() for part in pair.split(":")]
        if args.state is None or len(stages) != 2 or stages[1] in chances.setdefault(stages[0], {}):
            raise ValueError(f"--misread {pair}={chance}: give each pair once, as TRUE:RECORDED=CHANCE, with --state.")
        chances[stages[0]][stages[1]] = chance
    if chances and args.noise:
        raise ValueError("--noise is for counts. A column of stages takes --misread alone.")
    return {args.state: pf.Misclassification(chances)} if chances else dict(args.noise)


def _data(args: argparse.Namespace) -> pf.Observations:
    options = {key: getattr(args, key) for key in (*_READING, "t0", "encoding", "state", "exact")}
    options |= {"columns": dict(args.column), "measure": dict(args.measure), "noise": _noises(args)}
    options |= {"accumulate": args.accumulate or None, "covariates": args.covariates}
    options["stationary"] = dict(args.before) or options["stationary"]
    return pf.Observations(args.data, initial=_initial(args) if args.initial else None, **options)


def _inputs(args: argparse.Namespace) -> tuple[pf.ReactionNetwork, pf.Observations | None]:
    """Read the network, with any effects, and the data."""
    network = _network(args)
    data = None if args.data is None else _data(args)
    if args.on and not args.effect:
        raise ValueError("--on says which rates get the effects of --effect, which is missing.")
    return network.with_effects(args.effect, on=args.on, data=data) if args.effect else network, data


def _check_output(args: argparse.Namespace) -> None:
    """Refuse an output that cannot be written or would replace an input, before any long work is done."""
    if args.output is None:
        return
    target = args.output.expanduser().resolve()
    if (target.exists() and not target.is_file()) or not os.access(target.parent, os.W_OK):
        raise ValueError(f"Cannot write {args.output}: it is not a file in a folder that exists and can be written.")
    inputs = [(key, getattr(args, key, None)) for key in ("model", "data", "checkpoint", "covariates")]
    inputs += [("table of --initial", entry) for entry in args.initial if isinstance(entry, Path)]
    for role, file in inputs:
        if file and Path(file).expanduser().resolve() == target:
            raise ValueError(f"The output {args.output} is also the {role}, and would replace it.")


def _print_json(content: Any) -> None:
    """Print strict JSON, with null for a number that is not finite."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=1))


def _client(address: str) -> Any:
    """Connect to the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install this package with its extra `dask`.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise ValueError(f"No Dask scheduler answers at {address!r}: {problem}") from None


def _fit(args: argparse.Namespace) -> int:
    network, data = _inputs(args)
    _check_output(args)
    if args.by and args.hazard_ratios:
        raise ValueError("--hazard-ratios does not apply to --by.")
    if args.species and not args.by:
        raise ValueError("--species says what the matrix of --by counts, which is missing.")
    if args.hazard_ratios:
        effects_in(network)  # which refuses a network that has none, before the work
    options = {"tolerance": args.tolerance, "max_events": args.max_events, "checkpoint": args.checkpoint}
    options = {key: value for key, value in options.items() if value is not None}
    if args.method == "exact" and options.keys() - ({"checkpoint"} if args.by else set()):
        raise ValueError("--tolerance, --max-events and --checkpoint do not apply to --method exact.")
    options |= {"initvals": dict(args.start), "cores": args.cores, "progressbar": not args.quiet}
    options["max_seconds"] = args.max_seconds
    with nullcontext() if args.scheduler is None else _client(args.scheduler) as client:
        if args.by:
            options |= {"by": args.by if args.by[1:] else args.by[0], "species": args.species, "method": args.method}
            return _show_each(args, pf.fit_each(network, data, executor=client, random_seed=args.seed, **options))
        if args.method == "exact":
            result = pf.fit_exact(network, data, executor=client, random_seed=args.seed or 0, **options)
        else:
            result = pf.fit_frem(network, data, method=args.method, executor=client, random_seed=args.seed, **options)
    converged = bool(result["fit"]["converged"])
    notes = json.loads(result["fit"].attrs["warnings"])
    try:
        _print_fit(args, result, notes)
    finally:  # a pipe that was closed must not lose the file
        if args.output is not None:
            _save(result, args.output, converged)
    if converged:
        return 0
    return INTERRUPTED if any("was interrupted" in note for note in notes) else NOT_CONVERGED


def _show_each(args: argparse.Namespace, table: Any) -> int:
    """Print the table of many fits as CSV, with columns like `se_birth`, or write it to the output."""
    flat = table.set_axis(["_".join(filter(None, names)) for names in table.columns], axis=1)
    converged = bool(table["converged"].all())
    _show_table(args, flat.reset_index(), converged)
    return INTERRUPTED if table.attrs["interrupted"] else 0 if converged else NOT_CONVERGED


def _show_table(args: argparse.Namespace, table: Any, converged: bool = True) -> None:
    if args.output is not None:
        with _writing(_spared(args.output, converged)) as file:
            _inert(table).to_csv(file, index=False)
    if args.json:
        _print_json(table.to_dict("list"))
    elif args.output is None:
        _inert(table).to_csv(sys.stdout, index=False, lineterminator="\n")


def _spared(output: Path, converged: bool) -> Path:
    """Return where to write, so that a result that did not converge replaces no other."""
    if converged or not output.exists():
        return output
    other = output.with_name(f"{output.stem}.unconverged{output.suffix}")
    print(f"{output} was kept, and this result is in {other}.", file=sys.stderr)
    return other


def _save(result: Any, output: Path, converged: bool) -> None:
    output = _spared(output, converged)
    try:
        content = as_netcdf(result)
    except KeyboardInterrupt:
        content = as_netcdf(result, without="log_likelihood")
        print(f"{output} lacks the group `log_likelihood`, as Ctrl-C came first.", file=sys.stderr)
    with Shield(), _writing(output) as file:
        file.write_bytes(content)


@contextmanager
def _writing(output: Path) -> Iterator[Path]:
    try:
        with replacing(output) as file:
            yield file
    except OSError as problem:
        raise ValueError(f"Cannot write {output}: {problem.strerror}.") from None


def _print_fit(args: argparse.Namespace, result: Any, notes: list[str]) -> None:
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):  # the fit has said it
        table = pf.summary(result, hazard_ratios=args.hazard_ratios)
    facts = table.attrs
    unit = facts.get("time_unit")
    if args.json:
        run = {"time_unit": unit, "random_seed": int(result["fit"].attrs["random_seed"]), "warnings": notes}
        _print_json({"parameters": table.to_dict("index")} | facts | run)
    else:
        print(table.to_string())
        print(
            f"log-likelihood {facts['loglik']:.3f} (Monte Carlo error {facts['loglik_mcse']:.2g}), "
            f"AIC {facts['aic']:.2f}"
        )
        if doubts := [f"{name} ({status})" for name, status in facts["status"].items() if status != "determined"]:
            print(f"not well determined: {', '.join(doubts)}")
        print(("converged" if facts["converged"] else "NOT converged") + (f"; time is in {unit}" if unit else ""))
    sys.stdout.flush()


def _refuse(args: argparse.Namespace, keys: Sequence[str], reason: str) -> None:
    """Refuse the first of these options that was given."""
    if given := [key for key in keys if getattr(args, key) not in (None, [])]:
        raise ValueError(f"--{given[0].replace('_', '-')} {reason}.")


def _inert(table: Any) -> Any:
    """Keep a spreadsheet from running any of a table's names and labels as a formula."""
    texts = table.select_dtypes(exclude=["number", "bool"])
    return table.assign(**{name: texts[name].map(as_inert) for name in texts}).rename(columns=as_inert)


def _simulate(args: argparse.Namespace) -> int:
    network = _network(args)
    _check_output(args)
    options = {"paths": args.paths, "random_seed": args.seed, "cores": args.cores}
    options["method"] = "leaps" if args.by_leaps else "exact"
    options["covariates"] = args.covariates or dict(args.covariate) or None
    of_tables = (*_READING, "column", "measure", "noise", "before", "accumulate")
    if args.data is None:
        _refuse(args, of_tables, "says how to read the table of --like, which is missing")
        options |= {key: getattr(args, key) for key in ("times", "t0", "state", "exact")}
        options["noise"] = _noises(args).get(args.state)
        drawn = network.simulate(dict(args.rate), initial=_initial(args), **options)
    else:
        if saved := is_result(args.data):
            of_designs = (*of_tables, "initial", "t0", "state", "exact", "misread")
            _refuse(args, of_designs, "does not apply to a saved fit, which remembers its design")
        elif args.covariates:  # the table of --like takes them
            del options["covariates"]
        drawn = network.simulate(dict(args.rate), like=args.data if saved else _data(args), **options)
    table = drawn.to_dataframe(["path", "time"] if "path" in drawn.dims else None).reset_index()
    _show_table(args, table[["path", "time", *drawn.data_vars]])
    return 0


def _check(args: argparse.Namespace) -> int:
    network, data = _inputs(args)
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
        _print_json(report)
    else:
        print(*lines, "No fault was found.", sep="\n")
    return 0


def _stages(args: argparse.Namespace) -> int:
    """Print the transition matrix if there is a time T, and otherwise the sojourn times."""
    options: dict[str, Any] = {"covariates": dict(args.covariate), "t0": args.t0, "prob": args.prob}
    if "t" in args:
        table = pf.transition_matrix(args.result, args.t, **options)
        content = {key: table.loc[key].to_dict("index") for key in table.index.unique(0)}
    else:
        table = pf.sojourn(args.result, **options)
        content = {"stages": table.to_dict("index")}
    unit = table.attrs.get("time_unit")
    if args.json:
        _print_json(content | {"time_unit": unit})
    else:
        print(table.to_string() + f"\ntime is in {unit}" * bool(unit))
    return 0


def _spelled_out(words: Sequence[str]) -> list[str]:
    """Without a table to read, `simulate` takes --time and --path as short for --times and --paths."""
    if list(words[:1]) != ["simulate"] or any(word.startswith("--l") for word in words):
        return list(words)
    return [re.sub(r"^--(time|path)(?==|$)", r"--\1s", word) for word in words]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    args = _parser().parse_args(_spelled_out(sys.argv[1:] if argv is None else argv))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Greek name must not crash a console that cannot show it
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return args.action(args)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (ValueError, OSError) as problem:
            print(f"error: {problem}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
