"""Workers that leave Ctrl-C to the command, and never outlive it."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

from joblib.externals.loky.backend import resource_tracker as loky_resource_tracker


def end_with(parent: int) -> None:
    """Run in each worker: a killed command must leave none writing to its folder, which is then unlocked."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    if os.name == "posix":  # on Windows a virtual environment's launcher stands between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def without_ctrl_c(starts_workers: bool) -> Iterator[None]:
    """Put Ctrl-C off while workers are started. They inherit that, so none prints a traceback as it loads."""
    if not starts_workers or os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    for tracker in (resource_tracker, loky_resource_tracker):  # starting one would let the signal through
        tracker.ensure_running()
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def quiet_abort() -> Iterator[None]:
    """Stopped just as tasks are queued, joblib's thread kills its workers and then trips over those tasks."""
    hook = threading.excepthook

    def unless_that(raised: threading.ExceptHookArgs) -> None:
        if not (
            raised.exc_type is KeyError and getattr(raised.thread, "name", "") == "ExecutorManagerThread"
        ):
            hook(raised)

    threading.excepthook = unless_that
    try:
        yield
    finally:
        threading.excepthook = hook
