import pytest

from tests.isolation import isolate


@pytest.fixture(autouse=True)
def _sealed(tmp_path, monkeypatch):
    isolate(tmp_path, monkeypatch)
