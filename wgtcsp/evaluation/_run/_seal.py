"""Reports, figures and LaTeX tables end in their own checksum, which tells ours from edited ones."""

import hashlib
import re
from pathlib import Path

from wgtcsp._files import write_text

MARK = b"wgtcsp report, format 1, sha256 "


def _seal(path: Path, content: bytes) -> bytes:
    # The name counts too, so that a copy that somebody keeps under another name is theirs.
    digest = hashlib.sha256(path.name.encode(errors="replace") + content).hexdigest().encode()
    return (b"<!-- %s -->\n" if path.suffix in (".html", ".svg") else b"%% %s\n") % (MARK + digest)


def read_unix(path: Path) -> bytes:
    """A file's bytes, or none. Git and Windows may change the line ends, which is no edit."""
    return path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else b""


def is_sealed(path: Path) -> bool:
    """Whether the file is as :func:`write_sealed` left it."""
    content = read_unix(path)
    body = content[: -len(_seal(path, b""))]
    return content == body + _seal(path, body)


def write_sealed(path: Path, text: str) -> None:
    """Write the text, and its checksum as a comment."""
    content = re.sub("\r+\n", "\n", text)
    write_text(path, content + _seal(path, content.encode()).decode())
