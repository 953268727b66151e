"""HTTP requests with a polite rate, time-outs, bounded retries and a cache on disk."""

from __future__ import annotations

import hashlib
import http.client
import math
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

from jaxtraffic.errors import InputError
from jaxtraffic.output import write_files

MAX_REPLY_BYTES = 64 * 2**20
_NOT_FOUND_KEPT_S = 7 * 86_400  # An archive may be filled in later.
_LONGEST_WAIT_S = 60
_WORTH_RETRYING = (408, 429, 500, 502, 503, 504)


class RequestFailed(InputError):
    """A request still failed after its retries. `status` is the last HTTP status, if any."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    def __init__(
        self, base_url: str, cache: Path, *, timeout: float, retries: int, rate: float
    ) -> None:
        try:
            address = urlsplit(base_url)
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            valid = False
        if not valid or address.query or not base_url.isascii() or " " in base_url:
            raise InputError(
                f"--base-url must look like https://host or http://host:port, not {base_url}."
            )
        if not (0 < timeout <= 3600 and 0 <= retries <= 10 and 0.01 <= rate < math.inf):
            raise InputError("--timeout must be 0 to 3,600 s, --retries 0 to 10, --rate over 0.01.")
        self.base_url = base_url.rstrip("/").removesuffix("/mayfly")
        self._cache = cache / hashlib.sha256(self.base_url.encode()).hexdigest()[:16]
        self._timeout, self._retries, self._pause = timeout, retries, 1 / rate
        self._next_request = 0.0

    def get(self, path: str, check: Callable[[bytes], object], *, kept_s: float) -> bytes | None:
        """The reply, or None for 404. `check` raises ValueError for a reply that is no good."""
        key = hashlib.sha256(path.encode()).hexdigest()
        file = self._cache / key[:2] / key[2:32]
        if file.is_file():
            reply, age = file.read_bytes(), max(time.time() - file.stat().st_mtime, 0)
            if not reply and age < min(kept_s, _NOT_FOUND_KEPT_S):
                return None
            if reply and age < kept_s and _problem(check, reply) is None:
                return reply
        fresh = self._download(self.base_url + path, check)
        if kept_s:
            write_files({file: fresh or b""})
        return fresh

    def _download(self, url: str, check: Callable[[bytes], object]) -> bytes | None:
        problem = status = None
        for attempt in range(self._retries + 1):
            status = None
            time.sleep(max(self._next_request - time.monotonic(), 0))
            self._next_request = time.monotonic() + self._pause
            wait = self._pause * 4 ** (attempt + 1)
            try:
                reply = self._request(url)
                if (problem := _problem(check, reply)) is None:
                    return reply
            except urllib.error.HTTPError as error:
                error.close()
                if error.code == 404:
                    return None
                problem, status = f"HTTP {error.code}", error.code
                if error.code not in _WORTH_RETRYING:
                    raise InputError(f"{url} was refused ({problem}). Check --base-url.") from None
                asked = error.headers.get("Retry-After", "")
                wait = max(wait, int(asked[:6]) if asked.isdecimal() else 0)
            except (OSError, http.client.HTTPException) as error:
                problem = str(getattr(error, "reason", error))
            self._next_request = time.monotonic() + min(wait, _LONGEST_WAIT_S)
        raise RequestFailed(f"{url} failed {self._retries + 1} time(s): {problem}.", status)

    def _request(self, url: str) -> bytes:
        headers = {"User-Agent": f"jaxtraffic/{version('jaxtraffic')}"}
        deadline = time.monotonic() + self._timeout
        reply = bytearray()
        request = urllib.request.Request(url, headers=headers)
        with urllib.request.urlopen(request, timeout=self._timeout) as response:
            while block := response.read1(2**16):
                reply += block
                if time.monotonic() > deadline:  # The socket's own time-out misses a trickle.
                    raise TimeoutError("timed out")
                if len(reply) > MAX_REPLY_BYTES:
                    raise InputError(f"{url} sent over 64 MiB, the limit. Check --base-url.")
        return bytes(reply)


def _problem(check: Callable[[bytes], object], reply: bytes) -> str | None:
    try:
        check(reply)
    except ValueError as error:
        return f"the reply is no good ({str(error).rstrip('.')})"
    return None
