"""Whether the package's files still hold the code that is running."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def _digest_of_files() -> str | None:
    """None if there are none to read, as in a frozen program."""
    try:
        contents = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(contents)).hexdigest() if contents else None


_AT_IMPORT = _digest_of_files()


def source_digest() -> str | None:
    """None once a file has been edited, for then the old code may be running, or the new."""
    return _AT_IMPORT if _digest_of_files() == _AT_IMPORT else None
