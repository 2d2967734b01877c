"""A joblib backend whose workers are forked, and so start with everything imported.

joblib's default workers import it all again, which takes a quarter of a short run. Its own forking backend
returns no result before the last, and waits for ever on a worker that died.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from joblib import ParallelBackendBase
from joblib.externals.loky import ProcessPoolExecutor


def can_fork() -> bool:
    """On macOS forking is unsafe, and anywhere another thread may hold a lock that the child would need."""
    return sys.platform == "linux" and threading.active_count() == 1


def _end_with(parent: int) -> None:
    """A killed command must leave no worker writing to its folder."""

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the command ends its workers

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _ctrl_c_postponed() -> Iterator[None]:
    """Python prints and then drops a ``KeyboardInterrupt`` that is raised in the hooks around a fork."""
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


class ForkBackend(ParallelBackendBase):
    """Forks ``n_jobs`` workers for each parallel call."""

    supports_retrieve_callback = True

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def configure(self, n_jobs: int = 1, parallel: Any = None, **options: Any) -> int:
        self._strangers = set(multiprocessing.active_children())
        context = multiprocessing.get_context("fork")
        self._executor = ProcessPoolExecutor(
            n_jobs, context=context, initializer=_end_with, initargs=(os.getpid(),)
        )
        return n_jobs

    def submit(self, func: Any, callback: Callable[[Future[Any]], None]) -> Future[Any]:
        with _ctrl_c_postponed():  # the first task forks the workers
            future = self._executor.submit(func)
            future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        # The executor's own kill_workers prints a traceback if tasks are still waiting.
        for worker in set(multiprocessing.active_children()) - self._strangers:
            worker.kill()

    def terminate(self) -> None:
        self._executor.shutdown()
