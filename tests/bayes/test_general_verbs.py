"""The verbs on the fit of a general model, against closed forms and against the same fit as one network."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._checkpoint import Checkpoint
from tests.bayes.models import DATA, NETWORK
from tests.bayes.test_maximum import QUIET, arrivals, srn

COUNTS, DIRECT = np.array([[7, 11, 9], [30, 22, 26]]), np.array([12, 8])
VERB = {"progressbar": False, "random_seed": 1}


@cache
def sites():
    """Two SRNs and a Poisson variable. The second SRN is `ratio` times as fast as the others."""
    with pm.Model() as model:
        level, ratio = pm.HalfNormal("level"), pm.HalfNormal("ratio")
        arrivals(level, COUNTS[0], "slow")
        arrivals(level * ratio, COUNTS[1], "fast")
        pm.Poisson("direct", level, observed=DIRECT)
        return model, pf.fit_exact(**QUIET)


@cache
def by_path():
    with pm.Model() as model:
        srn(pm.HalfNormal("birth") * np.array([1.0, 1.0, 2.0]), 1 / pm.HalfNormal("life"))
        return model, pf.fit_exact(**QUIET)


def test_a_profile_is_that_of_the_closed_form(tmp_path):
    model, result = sites()
    slow, fast = np.append(COUNTS[0], DIRECT), COUNTS[1]

    def height(ratio):
        level = (slow.sum() + fast.sum()) / (len(slow) + ratio * len(fast))
        return stats.poisson.logpmf(slow, level).sum() + stats.poisson.logpmf(fast, level * ratio).sum()

    best = fast.mean() / slow.mean()
    ends = [optimize.brentq(lambda x: height(best) - height(x) - 1.920729, best, far) for far in (0.5, 20)]
    result.to_netcdf(file := tmp_path / "fit.nc")
    table = pf.profile(file, var_names=["ratio"], model=model, **VERB)
    assert table.loc["ratio", ["lower", "upper"]].tolist() == pytest.approx(ends, rel=2e-3)
    with model:
        assert pf.profile(result, var_names=["ratio"], cores=1, **VERB).equals(table)


def test_a_bootstrap_draws_every_srn_and_the_other_data_anew():
    model, result = sites()
    table = pf.bootstrap(result, draws=100, model=model, **VERB)
    level = np.append(COUNTS[0], DIRECT).mean()
    # Were the two direct counts left as they are, the error would be smaller by 23%.
    assert table.loc["level", "se"] == pytest.approx((level / 5) ** 0.5, rel=3 / 200**0.5)
    assert abs(table.loc["level", "bias"]) < 4 * table.loc["level", "mcse"]
    few = [pf.bootstrap(result, draws=4, model=model, cores=cores, **VERB) for cores in (1, 2)]
    assert few[0].equals(few[1])


def test_a_bootstrap_is_refused_where_one_variable_reads_the_data_of_another():
    with pm.Model():
        level = pm.HalfNormal("level")
        arrivals(level + pm.Poisson("direct", level, observed=3), [7, 9])
        result = pf.fit_exact(**QUIET)
        with pytest.raises(pf.ModelError, match="reads those of 'direct'"):
            pf.bootstrap(result, **VERB)


def test_residuals_predict_each_path_at_its_own_rates():
    model, result = by_path()
    birth, life = pf.summary(result)["estimate"]
    table = pf.residuals(result, model=model, random_seed=1).table
    assert table["interval"].tolist() == list(range(12))
    assert table["path"].tolist() == result["intervals"]["path"].values.tolist()
    before = DATA.sort_values(["path", "time"]).query("time < 4")["X"].to_numpy()
    stay = np.exp(-1 / life)
    arrived = birth * np.repeat([1, 1, 2], 4) * life * (1 - stay)
    error = np.sqrt((before * stay * (1 - stay) + arrived) / 2000)
    assert (np.abs(table["predicted"] - before * stay - arrived) < 4.5 * error).all()


def test_residuals_cover_all_srns_and_reject_rates_that_are_wrongly_shared():
    model, result = sites()
    right = pf.residuals(result, model=model, random_seed=1)
    assert right.table["srn"].tolist() == ["slow"] * 3 + ["fast"] * 3
    assert right.checks.index.tolist() == ["slow: X", "fast: X"]
    assert right.p_value > 0.05
    with pm.Model():
        arrivals(pm.HalfNormal("level") * np.repeat([1.0, 1.1], 3), COUNTS.ravel())
        assert pf.residuals(pf.fit_exact(**QUIET), random_seed=1).p_value < 0.01


def test_the_plots_show_the_srn_and_the_path_that_are_asked_for(plt):
    model, result = sites()
    [panel] = pf.plot_predictive(result, srn="fast", path=1, until=2, draws=200, model=model)
    data, _, median = panel.lines
    assert data.get_ydata().tolist() == [0, 22]
    assert median.get_ydata()[-1] == pytest.approx(22 + 26, abs=3)
    assert pf.plot_paths(result, srn="fast", path=2, draws=20, model=model)[0].lines[-1].get_ydata()[-1] == 26
    assert pf.plot_meeting(result, interval=3, model=model)[0].lines[1].get_ydata().tolist() == [0, 30]
    assert pf.plot_chains(result, model=model).get_xlabel() == "level"
    assert pf.plot_iterates(result)[1].get_title("left") == "R-hat 1.00"
    with pytest.raises(ValueError, match="`srn` must be one of"):
        pf.plot_paths(result, srn="other", model=model)


@pytest.mark.parametrize("verb", [pf.profile, pf.bootstrap, pf.residuals, pf.plot_paths, pf.plot_chains])
def test_a_verb_asks_for_the_model_and_refuses_another(verb):
    with pytest.raises(ValueError, match="Pass it as `model`"):
        verb(sites()[1])
    with pytest.raises(pf.ModelError, match="not the model that was fitted"):
        verb(sites()[1], model=by_path()[0])


def test_a_model_whose_data_have_changed_is_refused():
    with pm.Model():
        arrivals(pm.HalfNormal("level") * pm.Data("effort", [1.0, 2.0]), [8, 15])
        result = pf.fit_exact(**QUIET)
        pm.set_data({"effort": [2.0, 1.0]})
        with pytest.raises(pf.ModelError, match="has changed since"):
            pf.profile(result)


def test_a_saved_fit_resumes_and_a_checkpoint_keeps_its_work(tmp_path, monkeypatch):
    model, exact = by_path()
    options = QUIET | {"model": model, "method": "accelerated", "tolerance": 0.2, "checkpoint": tmp_path / "work"}
    pf.fit_frem(**options).to_netcdf(file := tmp_path / "fit.nc")
    finer = pf.summary(pf.fit_frem(resume=file, model=model, **QUIET))
    np.testing.assert_allclose(finer["estimate"], pf.summary(exact)["estimate"], rtol=0.01)
    monkeypatch.setattr(Checkpoint, "put", lambda *_: pytest.fail("a task was run again"))
    pd.testing.assert_frame_equal(pf.summary(pf.fit_frem(**options)), pf.summary(az.from_netcdf(file)))
    with pm.Model() as other:
        pf.SRN("y", NETWORK, rates={"birth": 2 * pm.HalfNormal("birth"), "death": 0.5}, observed=DATA)
    with pytest.raises(ValueError, match="is for a fit with other"):
        pf.fit_frem(**options | {"model": other})
