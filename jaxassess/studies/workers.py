"""Run chunks of replicates in other processes: on this machine, or on a Dask cluster.

Workers import this module before their cores are assigned, so it must not start JAX.
"""

import contextlib
import functools
import itertools
import os
import pickle
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from jaxassess.errors import InputError

Chunk = Sequence[int]
_ONE_THREAD = dict.fromkeys(
    ["PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
)
_unpacking = threading.Lock()  # Dask workers run tasks in threads


def available_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    import loky

    return loky.cpu_count()


def on_processes(job: bytes, chunks: Sequence[Chunk], workers: int) -> Iterator[Any]:
    """The result of the packed function `job` on each chunk, in the order that they finish.

    Each worker is a fresh single-threaded interpreter that does not import the main script.
    One that dies is replaced, and its chunk is run once more.
    """
    import loky

    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    workers = min(workers, len(chunks))

    def start(number: int) -> Any:
        # A pool for each worker, so that it keeps its own cores and dies alone.
        return loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=_settle,
            initargs=(cores[number::workers] if workers <= len(cores) else [], os.getpid()),
            env={**_ONE_THREAD, "JAX_PLATFORMS": "cpu"},
        )

    def give(number: int, chunk: Chunk, again: bool = False) -> None:
        running[pools[number].submit(_run, job, chunk)] = number, chunk, again

    pools, waiting = [start(number) for number in range(workers)], iter(chunks)
    running: dict[Future, tuple[int, Chunk, bool]] = {}
    try:
        for number in range(workers):
            give(number, next(waiting))
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, chunk, again = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor) and not again:
                    pools[number] = start(number)
                    give(number, chunk, again=True)
                    continue
                result = future.result()
                for chunk in itertools.islice(waiting, 1):
                    give(number, chunk)
                yield result
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """A Dask client: the user's own, left open, or one made for their cluster or address."""
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Run: pip install 'dask[distributed]'") from None
    if isinstance(cluster, distributed.Client):
        yield cluster
        return
    if not (isinstance(cluster, str) and cluster or hasattr(cluster, "scheduler_address")):
        raise InputError(f"cluster is {cluster!r}. Give a Dask client or a scheduler's address.")
    try:
        client = distributed.Client(cluster, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {cluster!r} ({error}). Check the address."
        ) from error
    with client:
        yield client


def on_cluster(job: bytes, chunks: Sequence[Chunk], client: Any) -> Iterator[Any]:
    """`on_processes` on Dask, whose scheduler reruns the chunks of a worker that dies."""
    import distributed

    # A task, unlike scattered data, survives the loss of the worker that holds it.
    name = f"jaxassess-{uuid.uuid4().hex}"
    shared = client.submit(bytes, job, key=f"{name}-design")
    pending = {
        client.submit(_run, shared, chunk, key=(name, number))
        for number, chunk in enumerate(chunks)
    }
    try:
        for future in distributed.as_completed(list(pending), loop=client.loop):
            result = future.result()
            pending.discard(future)
            future.release()
            yield result
    finally:
        client.cancel([shared, *pending])


def _settle(cores: list[int], parent: int) -> None:
    if cores:
        os.sched_setaffinity(0, cores)
    if os.name == "posix":
        threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def _leave_with(parent: int) -> None:
    """A study that is killed outright cannot stop its workers, so they watch for it."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


_unpack = functools.lru_cache(maxsize=2)(pickle.loads)


def _run(job: bytes, chunk: Chunk) -> Any:
    with _unpacking:
        function = _unpack(job)
    return function(chunk)
