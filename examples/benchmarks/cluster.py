"""The gene network's messages, and its fit by paths on a Dask cluster of two processes on this machine."""

import argparse
import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from timing import case, peer, row, timed

import pymc_frem as pf


class Recorder:
    """Notes when each message was sent, its seconds, and its pickled bytes out and back. It poses as 32 workers."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool, self.messages = pool, []

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        sent = time.perf_counter()

        def recorded() -> Any:
            seconds, answer = timed(function, *arguments)
            self.messages.append([sent, seconds, len(pickle.dumps(arguments)), len(pickle.dumps(answer))])
            return answer

        return self.pool.submit(recorded)


def run(options: argparse.Namespace) -> None:
    distributed, (_, network, data) = peer("distributed"), case("sir" if options.quick else "gene_network")
    settings = {"random_seed": 1, "progressbar": False}
    pf.fit_frem(network, data, method="accelerated", max_events=1e5, **settings)
    with ThreadPoolExecutor(1) as pool:
        recorder = Recorder(pool)
        whole, local = timed(pf.fit_frem, network, data, method="accelerated", executor=recorder, cores=1, **settings)
    sent, seconds, out, back = np.array(recorder.messages).T
    row("messages", number=len(sent), median_seconds=np.median(seconds), longest=seconds.max())
    row("kB a message, on average", out=out.mean() / 1e3, back=back.mean() / 1e3)
    # A pass sends all its tasks at once, and the next one waits for them.
    passes = np.split(seconds, np.flatnonzero(np.diff(sent) > seconds[:-1]) + 1)
    row("seconds on one core", tasks=seconds.sum(), passes=len(passes), the_rest=whole - seconds.sum())
    for workers in (8, 32):
        least = sum(max(tasks.sum() / workers, tasks.max()) for tasks in passes)
        row(f"least seconds of tasks on {workers}", seconds=least)
    threads = timed(pf.fit_frem, network, data, method="accelerated", cores=2, **settings)[0]
    row("two threads", seconds=threads)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        pf.fit_frem(network, data, method="accelerated", max_events=1e7, executor=client, **settings)
        took, remote = timed(pf.fit_frem, network, data, method="accelerated", executor=client, **settings)
        executor = client.get_executor(pure=False)
        empty = timed(lambda: [task.result() for task in [executor.submit(abs, k) for k in range(200)]])[0]
    row(
        "two worker processes",
        seconds=took,
        over_threads=took / threads,
        same_result=remote["fit"].equals(local["fit"]),
    )
    row("an empty message", milliseconds=1e3 * empty / 200)
