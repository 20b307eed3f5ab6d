"""The paper's five examples at its settings. docs/paper.md holds the tables that this prints."""

import json
from pathlib import Path

import numpy as np
from published import EXAMPLES
from study import parser, study
from wear import wear

import pymc_frem as pf

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"


def main() -> None:
    reader = parser(__doc__)
    reader.add_argument("examples", nargs="*", metavar="EXAMPLE", help=f"some of {', '.join(EXAMPLES)}; by default all")
    reader.add_argument("--wear", type=Path, help="the table of the wear data; see wear.py --help")
    options = reader.parse_args()
    if unknown := [name for name in options.examples if name not in EXAMPLES]:
        reader.error(f"there is no example {unknown[0]!r}")
    if options.wear is not None and not options.wear.is_file():
        reader.error(f"there is no file {options.wear}")
    for name in options.examples or EXAMPLES:
        if name != "wear":
            case = json.loads((CASES / name / "case.json").read_text(encoding="utf-8"))
            network = pf.ReactionNetwork(case["reactions"], constants=case["constants"])
            exact, se = (np.array([case[key][p] for p in network.parameters]) for key in ("mle", "se_log"))
            print(f"## {name}\n\nThe data differ from the paper's: they are a new draw at its settings.\n")
            study(EXAMPLES[name], network, CASES / name / "data.csv", exact, se, options)
        elif options.wear is None:
            print("## wear\n\nSkipped: pass the data as --wear. `wear.py --help` says where they are published.\n")
        else:
            wear(options.wear, options)


if __name__ == "__main__":
    main()
