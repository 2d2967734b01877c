import gc
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports the libraries, whose objects live on and need not be searched for garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The matrices are small and the tests run in parallel, so more threads only contend."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def eegmmidb():
    """The folder of PhysioNet recordings."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data" / "eegmmidb"
    if not folder.is_dir():
        pytest.skip("needs the PhysioNet recordings in ../shared/data/eegmmidb (see data/README.md)")
    return folder
