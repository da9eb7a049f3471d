"""Whole hypotheses in threads. That keeps every core busy, also while curves are estimated and written."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ...toys.make import Workers

Outcome = TypeVar("Outcome")


class SideBySide(Workers):
    """One hypothesis's share of some workers. Its toys stop as soon as the scan does, as on Ctrl-C."""

    def __init__(self, workers: Workers, hypotheses: int) -> None:
        super().__init__(max(workers.count // hypotheses, 1), workers.scheduler)
        self._threads, self._ended = workers.count, threading.Event()

    def map(
        self, function: Callable[..., Outcome], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Generator[Outcome, None, None]:
        with contextlib.closing(super().map(function, shared, tasks)) as outcomes:
            for outcome in outcomes:
                yield outcome
                if self._ended.is_set():
                    raise CancelledError

    def each(self, tasks: Iterable[Callable[[], Outcome]]) -> Generator[Outcome, None, None]:
        """The outcomes in order. Tasks are taken only a few ahead, so memory stays flat."""
        if self._threads == 1:
            yield from (task() for task in tasks)
            return
        pool = ThreadPoolExecutor(self._threads)
        pending: deque[Future[Outcome]] = deque()
        try:
            for task in tasks:
                pending.append(pool.submit(task))
                while pending and (len(pending) > 2 * self._threads or pending[0].done()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            self._ended.set()
            pool.shutdown(cancel_futures=True)
