"""The options of each command."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pymc_frem as pf
from pymc_frem import _limits
from pymc_frem.cli.commands import run_check, run_fit, run_forecast, run_profile, run_simulate, run_stages
from pymc_frem.cli.output import BAD_INPUT, INTERRUPTED, NOT_CONVERGED
from pymc_frem.data.noise import KINDS
from pymc_frem.network.indices import between_commas

_OF_EXPRESSIONS = _DERIVED, _CHANGED = "NAME=EXPRESSION", "NAME=NEW"
_CODES = f"Exit codes: 0 done, {BAD_INPUT} bad input, {NOT_CONVERGED} no convergence, {INTERRUPTED} interrupted."
_NOISES: dict[str, Any] = {kind._flag: kind for kind in KINDS.values() if kind._flag}
_NOISES["rounded-normal"] = partial(pf.NormalNoise, rounded=True)


def _pair(read: Callable[[str], Any], form: str, text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, whose value is converted by `read`. A column's name may hold a =, and so may an expression."""
    name, sign, value = text.partition("=") if form in _OF_EXPRESSIONS else text.rpartition("=")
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
    matrix = _verb(verbs, "transition-matrix", run_stages, "Give the chances to be in each stage a time T later.")
    sojourn = _verb(verbs, "sojourn", run_stages, "Give the mean length of a stay in each stage.")
    for verb in (matrix, sojourn):
        verb.add_argument("result", metavar="FIT", help="the netCDF file from `fit --output`")
        _pairs(verb, "--covariate", "NAME=VALUE", str, "a covariate's number or level")
        verb.add_argument("--t0", type=float, help="when the individual sets out, if the rates change in time")
        verb.add_argument("--prob", type=float, default=0.95, help="of the intervals (0.95)")
        verb.add_argument("--json", action="store_true", help="print JSON")
    matrix.add_argument(
        "t", metavar="T", type=_times, help="in the unit of the rates; or a list, or a range like 0:10:2"
    )
    sojourn.add_argument("--until", type=float, help="give the mean total time in each stage, within so long a time")


def _add_result_verbs(verbs: Any) -> None:
    """Add the commands that work on from any saved fit."""
    forecast = _verb(verbs, "forecast", run_forecast, "Draw the later counts and reports of the data's paths, as CSV.")
    profile = _verb(verbs, "profile", run_profile, "Give profile-likelihood intervals.")
    for verb in (forecast, profile):
        verb.add_argument("result", metavar="FIT", help="the netCDF file from `fit --output`")
        verb.add_argument("--json", action="store_true", help="print JSON")
        verb.add_argument("--max-seconds", type=float, help="stop then, and give what was reached")
        verb.add_argument("--seed", type=int, help="fixes the result")
        verb.add_argument("--cores", type=int)
    forecast.add_argument("--times", type=_times, required=True, help="a list like 11,12 or a range like 11:20:1")
    forecast.add_argument("--draws", type=int, default=1000)
    forecast.add_argument("--prob", type=float, help="give the medians and central intervals, in place of the draws")
    forecast.add_argument("--output", "-o", type=Path, help="write the result here, as CSV")
    _repeated(forecast, "--path", "LABEL", "draw only this path")
    _pairs(forecast, "--constant", _CHANGED, _number_or_text, "a constant or a parameter after the data, like b=b/2")
    given = forecast.add_mutually_exclusive_group()
    _pairs(given, "--covariate", "NAME=VALUE", str, "a covariate's number or level after the data")
    given.add_argument("--covariates", metavar="TABLE", help="a table of those, by time, by path or both")
    _repeated(profile, "--parameter", "NAME", "profile only this one")
    _pairs(profile, "--derived", _DERIVED, str, "a further row, like R0=beta/gamma")
    profile.add_argument("--prob", type=float, default=0.95, help="of the intervals (0.95)")
    profile.add_argument("--tolerance", type=float, default=0.05, help="as for `fit`")
    profile.add_argument("--max-events", type=float, help="the budget of each side")
    profile.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster, as tcp://host:8786")
    profile.add_argument("--quiet", action="store_true", help="show no progress")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("pymc-frem", description=pf.__doc__, epilog=_CODES)
    parser.add_argument("--version", action="version", version=pf.__version__)
    verbs = parser.add_subparsers(required=True, metavar="COMMAND")
    fit = _verb(verbs, "fit", run_fit, "Estimate the rates.")
    simulate = _verb(verbs, "simulate", run_simulate, "Draw exact paths, or new measurements, as CSV.")
    check = _verb(
        verbs, "check", run_check, "Show the propensities and the data as read, and validate them without fitting."
    )
    _add_result_verbs(verbs)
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
    _pairs(fit, "--derived", _DERIVED, str, "a further row, like R0=beta/gamma")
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


def spelled_out(words: Sequence[str]) -> list[str]:
    """Without a table to read, `simulate` takes --time and --path as short for --times and --paths."""
    if list(words[:1]) != ["simulate"] or any(word.startswith("--l") for word in words):
        return list(words)
    return [re.sub(r"^--(time|path)(?==|$)", r"--\1s", word) for word in words]
