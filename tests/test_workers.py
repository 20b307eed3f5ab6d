import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_frem._interrupts import Abandoned, halt_flag, stop_if_abandoned
from pymc_frem._workers import IN_PLACE, Seed, Workers, _bundles


def thread_name():
    return threading.current_thread().name


def test_a_seed_depends_only_on_its_place_in_the_tree():
    root = Seed.from_user(np.int64(5))
    assert root.child("chain", 2) == Seed(5).child("chain").child(2)
    assert (root.keys(10)[:3] == root.keys(3)).all()
    assert root.generator().random() == root.generator().random()
    places = [root, Seed(6), root.child(0), root.child(0, 0), root.child(0, 1), root.child(1, 0), root.child("chain")]
    assert np.unique([place.keys(4) for place in places]).size == 4 * len(places)


def test_seeds_from_generators_and_from_nothing():
    rng = np.random.default_rng(1)
    assert Seed.from_user(rng) == Seed.from_user(np.random.default_rng(1)) != Seed.from_user(rng)
    assert Seed.from_user(np.random.SeedSequence(1)) == Seed.from_user(np.random.SeedSequence(1))
    assert Seed.from_user(None) != Seed.from_user(None)


@pytest.mark.parametrize("seed", [-1, 1.5, True, "1"])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(ValueError, match="random_seed"):
        Seed.from_user(seed)


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 1.5}, {"executor": "dask"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Workers(**options)


def test_tasks_run_together_and_answer_in_order():
    second_done = threading.Event()
    with Workers(2) as workers:
        assert workers.map(lambda act: act(), [(lambda: second_done.wait(30),), (second_done.set,)]) == [True, None]
        assert workers.map(pow, []) == []
        (thread,) = workers.map(threading.current_thread, [()])
    assert not thread.is_alive()


def test_outside_a_block_tasks_run_in_place_but_never_on_the_main_thread():
    assert IN_PLACE.map(thread_name, [()]) == ["pymc_frem helper"]
    with ThreadPoolExecutor(1, "theirs") as pool:
        assert pool.submit(IN_PLACE.map, thread_name, [()]).result()[0].startswith("theirs")


@pytest.mark.parametrize(
    "wrap",
    [lambda pool: pool, lambda pool: SimpleNamespace(get_executor=lambda pure: pool, nthreads=lambda: {"one": 1})],
)
def test_the_users_executor_is_used_and_left_open(wrap):
    with ThreadPoolExecutor(1, "theirs") as pool:
        with Workers(1, wrap(pool)) as workers:
            assert workers.map(thread_name, [()])[0].startswith("theirs")
            assert workers.map(thread_name, [()], local=True)[0].startswith("pymc_frem")
        assert pool.submit(pow, 2, 3).result() == 8


@pytest.mark.parametrize("width", [0, 2, 32])
def test_bundles_hold_every_task_and_shrink_to_single_ones(width):
    bundles = list(_bundles(list(range(500)), width))
    sizes = [len(own) for own in bundles]
    assert [task for own in bundles for task in own] == list(range(500))
    assert sizes == sorted(sizes, reverse=True)
    assert 1 < sizes[0] <= 16
    assert sizes[-max(width, 1)] == 1


def test_an_error_reaches_the_caller_and_stops_the_other_tasks():
    started, stopped = threading.Event(), threading.Event()

    def task(fails):
        if fails:
            started.wait(30)
            raise KeyError("broken")
        started.set()
        for _ in range(3000):
            try:
                stop_if_abandoned()
            except Abandoned:
                return stopped.set()
            time.sleep(0.01)

    with pytest.raises(KeyError, match="broken"), Workers(2) as workers:
        workers.map(task, [(True,), (False,)])
    assert stopped.wait(10)
    assert not halt_flag()[0]
