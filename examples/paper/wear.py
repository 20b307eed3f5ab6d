"""The paper's real example: the wear of 32 cylinder liners of marine diesel engines.

The data are those of Giorgio, Guida and Pulcini (2011), and are not distributed here. They are published as the data
set `liner` of the R package BCA1SG (version 0.1.0, GPL-2). The table needs the columns `path` (the liner), `time`
(hours) and `X` (the thickness left of 5 mm, in steps of 0.05 mm), and for each liner a row with X = 100 at time 0.
"""

from pathlib import Path
from typing import Any

import pandas as pd
from published import EXAMPLES
from study import parser, study

import pymc_frem as pf


def wear(file: Path, options: Any) -> None:
    network = pf.ReactionNetwork(["X => 0 @ c1 * X / 20", "4 X => 0 @ c2 * X / 20"])
    data = pd.read_csv(file).assign(time=lambda table: table["time"] / 60_000)  # the paper's unit
    exact = pf.summary(pf.fit_exact(network, data, progressbar=False))
    print("## wear\n\nThe data should be the paper's own, but this copy was not compared with the original table.\n")
    study(EXAMPLES["wear"], network, data, exact["estimate"].values, (exact["se"] / exact["estimate"]).values, options)


if __name__ == "__main__":
    reader = parser(__doc__)
    reader.add_argument("file", type=Path, help="the table, as CSV")
    arguments = reader.parse_args()
    if not arguments.file.is_file():
        reader.error(f"there is no file {arguments.file}; --help says where the data are published")
    wear(arguments.file, arguments)
