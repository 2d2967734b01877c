"""For tests that need a process of their own: no threads, no imports yet, and its own signals."""

import subprocess
import sys

import pytest

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def run_python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
