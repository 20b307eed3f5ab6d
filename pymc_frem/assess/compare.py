"""Several results side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem.assess.nesting import ratio_tests
from pymc_frem.assess.summary import tabulate
from pymc_frem.results.stored import is_fit, read_result

if TYPE_CHECKING:
    import pandas as pd


def compare(results: Mapping[str, Any], *, var_names: Sequence[str] | None = None) -> "pd.DataFrame":
    """The `summary` of each of the named `results`, in one table indexed by parameter and result.

    Any mix of `fit_frem`, `fit_exact` and `pm.sample` results will do. `loglik` and `aic` are NaN for a posterior. An
    AIC means something only beside others for the same data.

    Where one fit's model is a special case of another's, on the same data, the larger one's rows also hold their
    likelihood-ratio test: the smaller's name in `against`, the statistic `lr` with its Monte Carlo error `lr_mcse`,
    and the `p_value`, which allows for rates that the smaller model sets to 0.
    """
    import pandas as pd

    from pymc_frem.assess.table import Table

    if not isinstance(results, Mapping) or hasattr(results, "groups") or not results:  # a result is a mapping too
        raise ValueError("`results` must map names to results, like {'frem': fit, 'nuts': trace}.")
    tables = {}
    for name, result in results.items():
        table = tabulate(result, f"The result {name!r}")
        tables[name] = table.assign(**{key: table.attrs.get(key, np.nan) for key in ("loglik", "aic")})
        tables[name].attrs = {}
    fits = {name: read_result(result) for name, result in results.items() if is_fit(result)}
    for name, test in ratio_tests(fits).items():
        tables[name] = tables[name].assign(**test)
    joined = pd.concat(tables, names=["result", "parameter"]).swaplevel()
    parameters = list(dict.fromkeys(joined.index.get_level_values("parameter")))
    if var_names is not None:
        wanted = [var_names] if isinstance(var_names, str) else list(var_names)
        chosen = {name: [label for label in parameters if name in (label, label.partition("[")[0])] for name in wanted}
        if unknown := [name for name, labels in chosen.items() if not labels]:
            raise ValueError(f"No result has {unknown[0]!r}. They have: {', '.join(parameters[:20])}.")
        parameters = list(dict.fromkeys(label for labels in chosen.values() for label in labels))
    return Table(joined.loc[[(label, name) for label in parameters for name in tables if label in tables[name].index]])
