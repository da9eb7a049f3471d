"""Further processes for the zfit loop, whose Python code cannot use several threads.

A process takes ten seconds and a gigabyte to start, so none is started for a short run. Toys are a function
of their numbers, so it does not matter who makes which. A process that fails is done without.
"""

from __future__ import annotations

import contextlib
import os
import queue
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

#: Processes start once this one has spent so many seconds on toys.
START_AFTER = 15.0
_BYTES_EACH = 1.5e9
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"), "1")


def affordable(cores: int) -> int:
    """As many processes as fit into half of the memory."""
    if os.name != "posix" or not sys.executable:
        return 1
    return max(1, min(cores, int(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2 / _BYTES_EACH)))


class Processes:
    """Lends each thread of `Workers` whichever is free: this process, or one of `count` - 1 others."""

    def __init__(self) -> None:
        self.count = 1
        #: The tasks that other processes have done, and why they could not, if so.
        self.delegated, self.trouble = 0, ""
        self._free: queue.SimpleQueue[Connection | None] = queue.SimpleQueue()
        self._free.put(None)
        self._spent, self._started = 0.0, 1
        self._children: list[subprocess.Popen[bytes]] = []
        weakref.finalize(self, _end, self._children)

    def run(self, task: Any, here: Callable[[], Any], packed: Callable[[], bytes]) -> Any:
        """`here` does the task itself. `packed` gives what makes another process's worker function."""
        while (other := self._free.get()) is not None:
            try:
                other.send(task)
                outcome = other.recv()
            except (OSError, EOFError):
                self.trouble = "a process ended early"
                continue
            self.delegated += 1
            self._free.put(other)
            return outcome
        try:
            if self._spent >= START_AFTER and self._started < self.count:
                self._start(packed)
            began = time.perf_counter()
            outcome = here()
            self._spent += time.perf_counter() - began
            return outcome
        finally:
            self._free.put(None)

    def _start(self, packed: Callable[[], bytes]) -> None:
        missing, self._started = self.count - self._started, self.count
        try:
            message = packed()
        except Exception as error:  # users' own objects may raise anything
            self.trouble = f"the model cannot be copied ({type(error).__name__})"
            return
        for _ in range(missing):
            ours, theirs = Pipe()
            # Not multiprocessing's own start, which would run the user's script again.
            with theirs:
                child = subprocess.Popen(
                    [sys.executable, "-m", __name__, str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
            self._children.append(child)
            threading.Thread(target=self._admit, args=(ours, message), daemon=True).start()

    def _admit(self, connection: Connection, message: bytes) -> None:
        try:
            connection.send_bytes(message)
            trouble = connection.recv()
        except (OSError, EOFError):
            trouble = "a process ended early"
        if trouble:
            self.trouble = trouble
        else:
            self._free.put(connection)


def _end(children: list[subprocess.Popen[bytes]]) -> None:
    for child in children:
        child.kill()
        child.wait()


def _serve(parent: Connection) -> None:
    import zfit

    try:
        work = zfit.dill.loads(parent.recv_bytes())()
    except Exception as error:
        parent.send(f"the model cannot be copied ({type(error).__name__}: {error})")
        return
    parent.send("")
    with contextlib.suppress(EOFError):
        while True:
            parent.send(work(parent.recv()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
