"""joblib's Dask backend, mended for long runs. Imported only when a scheduler is given."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from distributed import Client
from joblib._dask import DaskDistributedBackend

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 300


class _Backend(DaskDistributedBackend):
    def effective_n_jobs(self, n_jobs: int) -> int:
        # With one job joblib computes in the caller, even if the cluster's other workers are about to join.
        return max(2, super().effective_n_jobs(n_jobs))

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        def report_loss(future: Future[Any]) -> None:
            if error := future.exception():  # joblib would wait for ever on a task whose worker died
                callback(BrokenExecutor(str(error)))

        future = super().submit(func, callback)
        future.add_done_callback(report_loss)
        return future


@contextmanager
def dask_backend(address: str) -> Iterator[_Backend]:
    """A joblib backend on the scheduler at ``address``, once it has a worker."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at {address}; check `scheduler`. ({error})") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise OSError(f"No worker joined {address} in {_FIRST_WORKER_SECONDS} s; start some.") from error
        yield _Backend(client=client)
