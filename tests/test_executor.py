"""Fits on other processes give the local result."""

import json
import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import pymc_frem as pf
from pymc_frem import _workers, cli
from pymc_frem.estimation import accelerated
from tests.cases import SYNTHETIC, errors, load


def fit(name, **options):
    _, network, data = load(name)
    return pf.fit_frem(network, data, random_seed=1, progressbar=False, **{"method": "accelerated", **options})


def assert_same(one, other):
    for name in ("fit", "em_trace", "posterior", "intervals"):
        assert one[name].equals(other[name])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    fit("sir")  # so that the workers find the kernels compiled
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False}}
    options["dashboard_address"] = "127.0.0.1:0"  # with None it still takes port 8787, which another cluster may hold
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("name", "options"), [("birth_death", {}), ("sir", {"method": "em"}), ("sir_infected_only", {"tolerance": 0.3})]
)
def test_a_dask_cluster_gives_the_local_result(client, name, options):
    def done():
        return client.cluster.scheduler.n_tasks

    before = done()
    assert_same(fit(name, executor=client, **options), fit(name, **options))
    assert done() > before


def test_profiles_and_bootstraps_on_a_cluster(client, sir_fit):
    for verb, options in ((pf.profile, {"var_names": "beta"}), (pf.bootstrap, {"draws": 3})):
        remote, local = (verb(sir_fit, **options, executor=e, random_seed=1, progressbar=False) for e in (client, None))
        assert remote.equals(local)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capsys):
    (model := tmp_path / "sir.txt").write_text(load("sir")[1].text)
    words, printed = ["fit", str(model), str(SYNTHETIC / "sir" / "data.csv"), "--seed", "1", "--json", "--quiet"], []
    words += ["--method", "accelerated"]
    for more in ([], ["--scheduler", client.scheduler.address]):
        before = client.cluster.scheduler.n_tasks
        assert cli.main(words + more) == 0
        assert (client.cluster.scheduler.n_tasks > before) == bool(more)
        printed.append(json.loads(capsys.readouterr().out))
    assert printed[0] == printed[1]
    assert cli.main([*words, "--scheduler", "pigeon://127.0.0.1"]) == cli.BAD_INPUT
    assert "No Dask scheduler answers" in capsys.readouterr().err


def test_a_worker_killed_in_mid_fit_changes_nothing(client, tmp_path):
    remote, mark = client.get_executor(pure=False), tmp_path / "killed"

    def dying(function, *arguments):
        if not mark.exists():
            mark.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return function(*arguments)

    class Saboteur:
        sent = 0

        def submit(self, *task):
            self.sent += 1
            return remote.submit(dying, *task) if self.sent == 6 else remote.submit(*task)

    before = client.run(os.getpid).values()
    result = fit("dimer_loss", executor=(saboteur := Saboteur()))
    assert saboteur.sent > 6
    assert int(mark.read_text()) in set(before) - set(client.run(os.getpid).values())
    assert_same(result, fit("dimer_loss"))


def test_a_process_pool_gives_the_local_result(sir_fit):
    _, network, data = load("sir")
    options = {"rates": {"beta": 1.6, "gamma": 0.4}, "method": "frem", "random_seed": 1}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(fit("sir", executor=pool), sir_fit)
        assert pf.loglik(network, data, executor=pool, **options).value == pf.loglik(network, data, **options).value


def test_answers_are_sums_whose_size_does_not_grow_with_the_paths():
    class Scales(ThreadPoolExecutor):
        def submit(self, *task):
            futures.append(super().submit(*task))
            return futures[-1]

    (_, network, data), futures = load("birth_death"), []
    with Scales(1) as pool:
        found = pf.loglik(
            network, data, {"c1": 1, "c2": 0.06}, method="frem", paths=20_000, executor=pool, random_seed=1
        )
    assert sum(len(pickle.dumps(future.result())) for future in futures) < found.events / 50


def test_chains_too_large_for_a_bank_work_on_the_executor(monkeypatch):
    monkeypatch.setattr(accelerated, "_BANK_NUMBERS", 1e3)
    monkeypatch.setattr(accelerated.ForwardReverse, "bank", None)
    with ThreadPoolExecutor(2) as pool:
        result = fit("decay", executor=pool)
    assert_same(result, fit("decay", cores=1))
    assert bool(result["fit"]["converged"])
    assert errors(load("decay")[0], result["fit"]["estimate"]).max() < 0.2


def test_a_worker_of_another_version_is_refused():
    with pytest.raises(RuntimeError, match=r"Install 0\.0\.0 there"):
        _workers._run_as("0.0.0", abs, [(1,)])
