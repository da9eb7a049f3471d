"""Spreads independent tasks over threads, or over a Dask cluster, and hands them back in order."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import logging
import os
import platform
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from ...errors import ClsError, InputError
from ...fitting.engine import Engine

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_CONNECT_SECONDS = 15
_SILENT_SECONDS = 60.0
#: In a pool's threads, `ended` is set once nobody waits for their tasks, as on Ctrl-C.
_THREAD = threading.local()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`count` threads (the compiled loop releases the GIL); or a Dask `Client` or scheduler address."""

    def __init__(self, count: int | None = None, scheduler: Any = None) -> None:
        if count is not None and count < 1:
            raise InputError(f"The number of workers must be at least 1, not {count}.")
        self.count, self.scheduler = count or available_cores(), scheduler

    def suited_to(self, engine: Engine) -> Workers:
        """These workers; or local ones, for an engine that cannot be sent elsewhere."""
        return self if engine.copyable else Workers(engine.share_cores(self.count))

    def shared_by(self, tasks: int) -> Workers:
        """For each of so many tasks that run side by side, and make toys of their own."""
        return Workers(max(self.count // tasks, 1), self.scheduler)

    def map(
        self, function: Callable[..., Outcome], shared: tuple[Any, ...], tasks: Iterable[Task]
    ) -> Generator[Outcome, None, None]:
        """function(*shared, task) for each task. The order makes sums independent of the workers.

        Tasks are taken only a few ahead, so memory stays flat. A map within a task ends with the outer one.
        """
        run = self._in_threads if self.scheduler is None else self._on_cluster
        with contextlib.closing(run(function, shared, tasks)) as outcomes:
            for outcome in outcomes:
                yield outcome
                if hasattr(_THREAD, "ended") and _THREAD.ended.is_set():
                    raise CancelledError

    def _in_threads(
        self, function: Callable[..., Outcome], shared: tuple[Any, ...], tasks: Iterable[Task]
    ) -> Generator[Outcome, None, None]:
        if self.count == 1:
            yield from (function(*shared, task) for task in tasks)
            return
        ended = threading.Event()
        pool = ThreadPoolExecutor(self.count, initializer=setattr, initargs=(_THREAD, "ended", ended))
        try:
            futures = (pool.submit(function, *shared, task) for task in tasks)
            yield from (future.result() for future in _ahead(futures, lambda: 3 * self.count))
        finally:
            ended.set()
            pool.shutdown(cancel_futures=True)

    def _on_cluster(
        self, function: Callable[..., Outcome], shared: tuple[Any, ...], tasks: Iterable[Task]
    ) -> Generator[Outcome, None, None]:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs Dask: install cls-derivatives with the extra [cluster]."
            ) from None
        with contextlib.ExitStack() as stack:
            client = self.scheduler
            if isinstance(client, str):
                try:
                    client = stack.enter_context(
                        distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
                    )
                except (OSError, ValueError) as error:
                    raise InputError(f"Cannot reach the Dask scheduler at {client}: {error}") from None
            # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
            job = client.submit(_Job.itself, _Job(function, shared), pure=False)
            threads = (sum(client.nthreads().values()) for _ in itertools.count())
            # Asking the scheduler for its size takes a round trip, so it is asked only now and then.
            window = (size for n in threads for size in [max(8, 4 * n)] * 16)
            futures = (client.submit(_Job.run, job, _Job.Task(task), pure=False) for task in tasks)
            try:
                yield from (_awaited(future) for future in _ahead(futures, lambda: next(window)))
            except (distributed.KilledWorker, distributed.client.FutureCancelledError, OSError) as error:
                raise ClsError(f"The Dask cluster failed: {error}") from None


class _Job:
    """Opaque wrappers, which keep Dask from looking for tasks inside tuples."""

    class Task:
        def __init__(self, value: Any) -> None:
            self.value = value

    def __init__(self, function: Callable[..., Any], shared: tuple[Any, ...]) -> None:
        self.function, self.shared, self.source = function, shared, _source_digest()

    def itself(self) -> _Job:
        return self

    def run(self, task: _Job.Task) -> Any:
        if self.source != _source_digest():
            raise ClsError(
                f"The worker on {platform.node()} has another version of cls_derivatives, so it may make "
                "other toys. Install the same one everywhere, and restart the workers."
            )
        return self.function(*self.shared, task.value)


@functools.cache
def _source_digest() -> bytes:
    """Tells apart even two checkouts with one version number."""
    files = sorted(Path(__file__).parents[2].rglob("[!.]*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _awaited(future: Any) -> Any:
    """A batch system may keep every job in its queue, or end them all. That must not look like work."""
    while future.status != "error":
        with contextlib.suppress(TimeoutError):
            return future.result(timeout=_SILENT_SECONDS)
        if not future.client.nthreads():
            logging.getLogger(__name__).warning(
                "The Dask cluster has no workers. Waiting: are its jobs queued, or have they ended?"
            )
            break
    return future.result()


def _ahead(futures: Iterable[Any], window: Callable[[], int]) -> Iterator[Any]:
    """The futures in order, each once it is done or a window of later ones has been started."""
    pending: deque[Any] = deque()
    for future in futures:
        pending.append(future)
        while pending and (len(pending) >= window() or pending[0].done()):
            yield pending.popleft()
    while pending:
        yield pending.popleft()
