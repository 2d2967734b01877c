"""Running tasks through joblib, on this machine or on a Dask cluster."""

import os
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, Generic, TypeVar

import joblib
import mne
from threadpoolctl import threadpool_limits

from wgtcsp._validation import is_count

T = TypeVar("T")

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 300


@dataclass(frozen=True)
class Workers:
    """``jobs`` local processes (-1 for one a core), or the cluster behind a ``scheduler`` address."""

    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if not is_count(self.jobs) and self.jobs != -1:
            raise ValueError(f"`jobs` must be 1 or more, or -1 for every core, not {self.jobs!r}.")

    @contextmanager
    def connect(self) -> Iterator[int]:
        """Send ``run_tasks`` to these workers, and yield how many there are."""
        if self.scheduler is None:
            # Not memory-mapped, since that would hand the tasks read-only arrays.
            options = {"max_nbytes": None, "initializer": _end_with, "initargs": (os.getpid(),)}
            with joblib.parallel_config("loky", n_jobs=self.jobs, **options):
                yield joblib.effective_n_jobs(self.jobs)
        else:
            with _dask_client(self.scheduler) as client, joblib.parallel_config(_Cluster(client), n_jobs=-1):
                yield joblib.effective_n_jobs(-1)


def _end_with(parent: int) -> None:
    """Run in each worker, which leaves Ctrl-C to the command and must not write on after it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    if os.name == "posix":  # on Windows a virtual environment's launcher stands between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    if find_spec("distributed") is None:
        raise ImportError("`scheduler` needs Dask; install it with: pip install 'dask[distributed]'")
    import dask
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at {address}; check `scheduler`. ({error})") from error
    # A task carries its donors, and there is nothing that the user could do about its size.
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise OSError(f"No worker joined {address} in {_FIRST_WORKER_SECONDS} s; start some.") from error
        yield client


class _Cluster(joblib.ParallelBackendBase):
    """joblib's own Dask backend waits for ever on a task whose worker died (as of joblib 1.6)."""

    supports_retrieve_callback = True

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client

    def effective_n_jobs(self, n_jobs: int) -> int:
        return max(2, sum(self._client.nthreads().values()))  # with one, joblib computes in the caller

    def submit(self, func: Any, callback: Any = None) -> Any:
        future = self._client.submit(func, pure=False)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        from distributed import KilledWorker

        try:
            return out.result()
        except KilledWorker as error:
            raise BrokenExecutor(str(error)) from error


class Shared(Generic[T]):
    """An argument of many tasks. A worker keeps its first copy, with what the tasks cache in it."""

    def __init__(self, value: T) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, value=_received(state["_token"]).setdefault("value", state["value"]))


@lru_cache(maxsize=64)
def _received(token: str) -> dict[str, Any]:
    return {}


def run_tasks(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """Yield ``function(*task)`` for each task, as they end."""
    parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    outputs = parallel(joblib.delayed(_run_alone)(function, *task) for task in tasks)
    try:
        for result, cautions in outputs:
            for message, category in cautions:  # a worker's own stderr may be on another machine
                warnings.warn(message, category, stacklevel=1)
            yield result
    except (BrokenExecutor, CancelledError) as error:
        raise OSError(
            "A worker died, perhaps for lack of memory. Finished results are kept; rerun with fewer workers."
        ) from error
    finally:
        with warnings.catch_warnings(action="ignore"):  # of the tasks that an error or Ctrl-C cancels
            outputs.close()


def _run_alone(function: Callable[..., T], *arguments: Any) -> tuple[T, list[tuple[str, type[Warning]]]]:
    # One BLAS thread everywhere: workers do not contend, and sums round alike whatever their number.
    with threadpool_limits(1), mne.use_log_level("error"), warnings.catch_warnings(record=True) as caught:
        result = function(*arguments)
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))
