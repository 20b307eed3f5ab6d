"""The network and the data that the options describe."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pymc_frem as pf
from pymc_frem.tables.cells import read_labels, read_numbers
from pymc_frem.tables.headers import find_column
from pymc_frem.tables.table import read_table

# The options that only say how to read a table, and that `Observations` takes as they are.
READING = ("time", "path", "group", "time_unit", "dayfirst", "decimal", "sheet", "stationary", "weight")


def read_network(args: argparse.Namespace) -> pf.ReactionNetwork:
    options = {"combinatorial": args.combinatorial, "estimate": args.estimate, "encoding": args.encoding}
    return pf.ReactionNetwork.from_file(args.model, constants=dict(args.constant), **options)


def read_initial(args: argparse.Namespace) -> Any:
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


def read_noises(args: argparse.Namespace) -> dict[str, Any]:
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


def read_data(args: argparse.Namespace) -> pf.Observations:
    options = {key: getattr(args, key) for key in (*READING, "t0", "encoding", "state", "exact")}
    options |= {"columns": dict(args.column), "measure": dict(args.measure), "noise": read_noises(args)}
    options |= {"accumulate": args.accumulate or None, "covariates": args.covariates}
    options["stationary"] = dict(args.before) or options["stationary"]
    return pf.Observations(args.data, initial=read_initial(args) if args.initial else None, **options)


def read_inputs(args: argparse.Namespace) -> tuple[pf.ReactionNetwork, pf.Observations | None]:
    """Read the network, with any effects, and the data."""
    network = read_network(args)
    data = None if args.data is None else read_data(args)
    if args.on and not args.effect:
        raise ValueError("--on says which rates get the effects of --effect, which is missing.")
    return network.with_effects(args.effect, on=args.on, data=data) if args.effect else network, data


def connect(address: str) -> Any:
    """Connect to the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install this package with its extra `dask`.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise ValueError(f"No Dask scheduler answers at {address!r}: {problem}") from None


def refuse(args: argparse.Namespace, keys: Sequence[str], reason: str) -> None:
    """Refuse the first of these options that was given."""
    if given := [key for key in keys if (option := getattr(args, key)) is not False and option not in (None, [])]:
        raise ValueError(f"--{given[0].replace('_', '-')} {reason}.")
