"""Which code computes the scores."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from wgtcsp._version import __version__

_LIBRARIES = ("numpy", "scipy", "scikit-learn", "mne", "pyriemann", "moabb")
_WITHOUT_SCORES = ("cli", "report", "online", "storage", "_benchmark")


def digest_of_code(package: Path) -> str:
    """A digest of the source that a score can depend on. The version alone misses an edit, or a git pull."""
    paths = [*package.rglob("*.py"), *package.rglob("*.npz")]  # the latter hold the built-in donors
    files = {path.relative_to(package).as_posix(): path for path in paths}
    digest = hashlib.sha256()
    for name in sorted(files):
        if name.partition("/")[0] not in _WITHOUT_SCORES and "/." not in f"/{name}":
            digest.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


CODE = digest_of_code(Path(__file__).parents[2])  # now, since a later edit does not change what is running


def current_versions() -> dict[str, str]:
    """Our version, the libraries', and the digest of our code."""
    return {"wgtcsp": __version__, **{name: version(name) for name in _LIBRARIES}, "code": CODE}
