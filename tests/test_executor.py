"""Fits on other processes give the local result."""

import json
import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem import _workers, cli
from pymc_frem.likelihood.states import engine
from tests.cases import SYNTHETIC, load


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
@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_result(client, name, options):
    def done():
        return client.cluster.scheduler.n_tasks

    before = done()
    assert_same(fit(name, executor=client, **options), fit(name, **options))
    assert done() > before


class Noting:
    """An executor that notes the names of the functions that it is sent."""

    def __init__(self, client):
        self.remote, self.sent = client.get_executor(pure=False), set()

    def submit(self, runner, version, function, tasks):
        self.sent.add(function.__name__)
        return self.remote.submit(runner, version, function, tasks)


@pytest.fixture
def everything_is_large(monkeypatch):
    for name, value in {"_SENT_WORK": 0.0, "_WORK_A_BYTE": 0.0, "CHEAP": 0.0, "_TASK_WORK": 1e5}.items():
        monkeypatch.setattr(engine, name, value)


def state_case(name):
    if name == "sir":
        return load(name)[1:]
    network = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
    counts = [[9, 12, 8], [14, 11, 12], [6, 9, 13], [10, 7, 7], [12, 15, 10], [8, 6, 9]]
    table = pd.DataFrame({"path": np.arange(6).repeat(3), "time": [0.0, 0.5, 1.0] * 6, "X": np.ravel(counts)})
    return network, pf.Observations(table, noise={"X": pf.NormalNoise(1.0)}, stationary=True)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.filterwarnings("ignore:The data barely determine")
@pytest.mark.parametrize("name", ["sir", "stationary"])
def test_states_are_grown_and_solved_on_a_cluster(client, name):
    problem, options, noting = state_case(name), {"progressbar": False, "chains": 1}, Noting(client)
    local, remote = (pf.fit_exact(*problem, executor=own, **options) for own in (None, noting))
    assert_same(remote, local)
    assert noting.sent == {"grow_each", "solve"}


@pytest.mark.usefixtures("everything_is_large")
def test_a_failure_on_a_worker_reads_as_it_does_here(client):
    network, messages = pf.ReactionNetwork("0 => X @ k * (6.5 - X)"), []
    table = pd.DataFrame({"time": range(4), "X": [0, 1, 2, 3]})
    data = pf.Observations(table.assign(path=[0, 0, 1, 1]), noise={"X": pf.NormalNoise(3.0)}, initial={"X": 0})
    for executor in (None, client):
        with pytest.raises(pf.ModelError, match="negative at X = 7") as failure:
            pf.loglik(network, data, {"k": 1.0}, method="exact", executor=executor)
        messages.append(str(failure.value))
    assert messages[0] == messages[1]


def test_small_solutions_stay_on_this_machine(client):
    pf.fit_exact(*state_case("sir"), executor=(noting := Noting(client)), progressbar=False)
    assert not noting.sent


def test_a_dask_worker_reuses_memory_within_a_bundle(client):
    resource = pytest.importorskip("resource")

    def faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            np.ones(2**17)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    def in_a_bundle():
        return _workers._trimming() and _workers._run_as(pf.__version__, faults, [()])

    if (found := client.submit(in_a_bundle, pure=False).result()) is None:
        pytest.skip("the workers do not trim their memory")
    assert found[0] < 2000  # of the 25,600 pages written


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
    assert cli.main([*words[:-1], "exact", "--scheduler", client.scheduler.address]) == 0
    assert cli.main([*words, "--scheduler", "pigeon://127.0.0.1"]) == 2
    assert "No Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.slow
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


def test_a_worker_of_another_version_is_refused():
    with pytest.raises(RuntimeError, match=r"Install 0\.0\.0 there"):
        _workers._run_as("0.0.0", abs, [(1,)])
