"""Running tasks through joblib, on this machine or on a Dask cluster."""

import os
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Generic, TypeVar

import joblib
import mne
from threadpoolctl import threadpool_limits

from wgtcsp._validation import is_count
from wgtcsp.evaluation._run._signals import end_with, quiet_abort, without_ctrl_c

T = TypeVar("T")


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
            count = joblib.cpu_count() if self.jobs == -1 else self.jobs
            # Not memory-mapped, since that would hand the tasks read-only arrays.
            options = {"max_nbytes": None, "initializer": end_with, "initargs": (os.getpid(),)}
            with joblib.parallel_config("loky", n_jobs=count, **options):
                yield count
            return
        if find_spec("distributed") is None:
            raise ImportError("`scheduler` needs Dask; install it with: pip install 'dask[distributed]'")
        from wgtcsp.evaluation._run._dask import dask_backend

        with dask_backend(self.scheduler) as backend, joblib.parallel_config(backend, n_jobs=-1):
            yield backend.effective_n_jobs(-1)


class Shared(Generic[T]):
    """A large argument of many tasks. A worker keeps its first copy, with what the tasks cache in it."""

    def __init__(self, value: T) -> None:
        self.value, self._token = value, uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _first_copy, (self._token, self.value)

    def __sizeof__(self) -> int:
        return 2**20  # joblib sends a large argument to a Dask cluster once, and a small one with every task


_received: dict[str, Shared[Any]] = {}


def _first_copy(token: str, value: Any) -> Shared[Any]:
    shared = _received.get(token)
    if shared is None:
        shared = Shared(value)
        shared._token = token
        _received.clear()  # an earlier run's
        _received[token] = shared
    return shared


def run_tasks(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """Yield ``function(*task)`` for each task, as they end."""
    parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    calls = (joblib.delayed(_run_alone)(function, *task) for task in tasks)
    try:
        with quiet_abort(), ExitStack() as stack:
            with without_ctrl_c(joblib.effective_n_jobs(None) > 1):
                outputs = stack.enter_context(_closing_quietly(parallel(calls)))
            for result, cautions in outputs:
                for message, category in cautions:  # a worker's own stderr may be on another machine
                    warnings.warn(message, category, stacklevel=1)
                yield result
    except (BrokenExecutor, CancelledError) as error:
        raise OSError(
            "A worker died, perhaps for lack of memory. Finished results are kept; rerun with fewer workers."
        ) from error


@contextmanager
def _closing_quietly(outputs: Generator[T, None, None]) -> Iterator[Iterator[T]]:
    """After Ctrl-C or an error, joblib would add a warning about the tasks that it then cancels."""
    try:
        yield outputs
    finally:
        with warnings.catch_warnings(action="ignore"):
            outputs.close()


def _run_alone(function: Callable[..., T], *arguments: Any) -> tuple[T, list[tuple[str, type[Warning]]]]:
    # One BLAS thread everywhere: workers do not contend, and sums round alike whatever their number.
    with threadpool_limits(1), mne.use_log_level("error"), warnings.catch_warnings(record=True) as caught:
        result = function(*arguments)
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))
