import socket
import tempfile

import pytest


def isolate(folder, monkeypatch):
    """Work in ``folder``: MOABB writes its configuration and results at home, and downloads what it lacks."""

    def refuse(*args, **kwargs):
        pytest.fail("The test tried to reach the network")

    home = folder / "home"
    home.mkdir()
    for name in ("HOME", "USERPROFILE", "_MNE_FAKE_HOME_DIR", "MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.chdir(folder)
