"""Chooses where independent work runs: on this machine's cores, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from uuid import uuid4

from estimation import parallel
from scenarios.errors import InputError, import_extra
from scenarios.files.fingerprints import code_hash
from scenarios.workers import forking

_PATIENCE = 20  # s, for the scheduler and for its first worker
_AHEAD = 4  # items per worker that are sent before their results are wanted


@contextmanager
def workers(cluster: str | None, processes: int | None) -> Iterator[None]:
    """Inside, `parallel.each` uses the cluster at this address, or else so many local processes: forks, if allowed."""
    if cluster is None:
        fresh = partial(parallel.locally, processes=processes) if processes else None
        with parallel.spreading(forking.spread if forking.cores() > 1 else fresh), parallel.threading(processes):
            yield
        return
    if processes is not None:
        raise InputError("--jobs counts local processes, and a cluster has its own; give one of the two")
    distributed, place = import_extra("distributed", "cluster", "--cluster"), f"--cluster {cluster}"
    try:
        client = distributed.Client(cluster, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError):
        raise InputError("no Dask scheduler answers here; start one, and give its tcp://HOST:PORT", place) from None
    with client:
        _check_workers(client, place)
        with parallel.spreading(partial(_on_cluster, client)):
            yield


def _check_workers(client: Any, place: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError:
        raise InputError("the scheduler has no workers; start some with `dask worker`", place) from None
    try:
        theirs = set(client.run(code_hash).values())
    except Exception:  # whatever kept a worker from importing lodegraph
        theirs = set()
    if theirs != {code_hash()}:
        raise InputError("a worker lacks this lodegraph or these libraries; install the same versions on all", place)


def _on_cluster(client: Any, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """The scheduler gives the work of a worker that dies to another, a few times. It then blames every item that the
    worker held, so each of those runs once more, alone."""
    from distributed import KilledWorker

    ahead = max(32, _AHEAD * sum(client.nthreads().values()))
    waiting: deque[tuple[Any, Any]] = deque()

    def submit(item: Any) -> Any:
        # Bound into the callable, an item is opaque to Dask, which would otherwise look for its own keys in it.
        return client.submit(partial(function, item), key=f"lodegraph-{uuid4().hex}")

    def next_result() -> Any:
        item, future = waiting.popleft()
        if isinstance(future.exception(), KilledWorker):
            for _, other in waiting:
                other.exception()  # waits for it to end
            future = submit(item)
        return parallel.Lost() if isinstance(future.exception(), KilledWorker) else future.result()

    for item in items:
        waiting.append((item, submit(item)))
        if len(waiting) > ahead:
            yield next_result()
    while waiting:
        yield next_result()
