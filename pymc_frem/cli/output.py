"""What the commands print and write, and their exit codes."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pymc_frem as pf
from pymc_frem._interrupts import Shield
from pymc_frem._text import replacing
from pymc_frem.results.containers import as_netcdf
from pymc_frem.tables.numerals import as_inert

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def check_output(args: argparse.Namespace) -> None:
    """Refuse an output that cannot be written or would replace an input, before any long work is done."""
    if args.output is None:
        return
    target = args.output.expanduser().resolve()
    if (target.exists() and not target.is_file()) or not os.access(target.parent, os.W_OK):
        raise ValueError(f"Cannot write {args.output}: it is not a file in a folder that exists and can be written.")
    inputs = [(key, getattr(args, key, None)) for key in ("model", "data", "result", "checkpoint", "covariates")]
    inputs += [("table of --initial", entry) for entry in getattr(args, "initial", ()) if isinstance(entry, Path)]
    for role, file in inputs:
        if file and Path(file).expanduser().resolve() == target:
            raise ValueError(f"The output {args.output} is also the {role}, and would replace it.")


def print_json(content: Any) -> None:
    """Print strict JSON, with null for a number that is not finite."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    print(json.dumps(strict, indent=1))


def show_each(args: argparse.Namespace, table: Any) -> int:
    """Print the table of many fits as CSV, with columns like `se_birth`, or write it to the output."""
    flat = table.set_axis(["_".join(filter(None, names)) for names in table.columns], axis=1)
    converged = bool(table["converged"].all())
    show_table(args, flat.reset_index(), converged)
    return INTERRUPTED if table.attrs["interrupted"] else 0 if converged else NOT_CONVERGED


def show_table(args: argparse.Namespace, table: Any, converged: bool = True) -> None:
    if args.output is not None:
        with _writing(_spared(args.output, converged)) as file:
            _inert(table).to_csv(file, index=False)
    if args.json:
        print_json(table.to_dict("list"))
    elif args.output is None:
        _inert(table).to_csv(sys.stdout, index=False, lineterminator="\n")


def _spared(output: Path, converged: bool) -> Path:
    """Return where to write, so that a result that did not converge replaces no other."""
    if converged or not output.exists():
        return output
    other = output.with_name(f"{output.stem}.unconverged{output.suffix}")
    print(f"{output} was kept, and this result is in {other}.", file=sys.stderr)
    return other


def save(result: Any, output: Path, converged: bool) -> None:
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


def print_fit(args: argparse.Namespace, result: Any, notes: list[str]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This result did not converge")  # the fit has said it
        table = pf.summary(result, derived=dict(args.derived) or None, hazard_ratios=args.hazard_ratios)
    facts = table.attrs
    unit = facts.get("time_unit")
    if args.json:
        run = {"time_unit": unit, "random_seed": int(result["fit"].attrs["random_seed"]), "warnings": notes}
        print_json({"parameters": table.to_dict("index")} | facts | run)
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


def _inert(table: Any) -> Any:
    """Keep a spreadsheet from running any of a table's names and labels as a formula."""
    texts = table.select_dtypes(exclude=["number", "bool"])
    return table.assign(**{name: texts[name].map(as_inert) for name in texts}).rename(columns=as_inert)


def nested(table: Any) -> dict[str, Any]:
    """Turn a table into dicts, with a level for each level of its rows."""
    if table.index.nlevels == 1:
        return table.to_dict("index")
    return {key: nested(table.xs(key)) for key in table.index.unique(0)}
