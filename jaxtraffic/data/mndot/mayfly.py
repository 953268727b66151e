"""Downloading stations' days from Mayfly, MnDOT's service for its traffic archive.

`Mayfly.fetch` writes a ZIP file that `bins.py` reads. Its requests go through `CachingClient`, with
a polite rate, time-outs, bounded retries and a cache on disk.
"""

import datetime
import difflib
import hashlib
import io
import math
import re
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote, urlencode, urlsplit
from urllib.request import getproxies, proxy_bypass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from urllib3 import PoolManager, ProxyManager, Retry
from urllib3.exceptions import HTTPError

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.files import SourceFile
from jaxtraffic.data.mndot.bins import TRUCK_LENGTH_FT, parse_reply
from jaxtraffic.data.mndot.config import TIME_ZONE, MetroConfig, read_config
from jaxtraffic.errors import InputError, flag
from jaxtraffic.output import FilePath, require_own_download, write_files

BASE_URL = "https://data.dot.state.mn.us"
MAX_DETECTOR_DAYS = 50_000
_CONFIG = "metro_config.xml"
_CONFIG_KEPT_S = 7 * 86_400
_FIRST_DAY = datetime.date(1994, 1, 1)
_FAILURES_IN_A_ROW = 4
_BAD_FILE = 500  # Mayfly's answer for a malformed file, such as a log of vehicles
_RESUME = "What has arrived is cached: run the same command again to resume."
_SKIP = ("skip_failed", "", "if the same ones keep failing")
_NOT_FOUND_KEPT_S = 7 * 86_400  # An archive may be filled in later.
_LONGEST_WAIT_S = 60
_WORTH_RETRYING = (408, 429, 500, 502, 503, 504)


class Mayfly:
    """A connection to Mayfly.

    Args:
        cache: The folder for replies, so that a repeated or resumed download asks for none twice.
        base_url: The server.
        config: A metro_config.xml to use in place of the server's current one.
        timeout: Seconds for one request.
        retries: Further tries after a request fails.
        rate: Requests a second, at most.

    Example:
        Nothing is asked of the server until `stations` or `fetch` is called.

        >>> mayfly = jt.Mayfly(cache="cache", rate=2)
    """

    def __init__(
        self,
        *,
        cache: FilePath,
        base_url: str = BASE_URL,
        config: FilePath | None = None,
        timeout: float = 30,
        retries: int = 3,
        rate: float = 4,
    ) -> None:
        self._client = CachingClient(base_url, Path(cache), timeout, retries, rate)
        self._config = config

    def stations(self, corridor: str | None = None) -> pd.DataFrame:
        """The stations with detectors, along each corridor, or one such as "I-35W NB" or "I-94"."""
        known = self._metro_config()[0].stations.rename_axis("station").reset_index()
        table = known.assign(detectors=known["detectors"].map(" ".join)).query("detectors != ''")
        table = table[["station", "corridor", "label", "lanes", "speed_limit_mph", "detectors"]]
        if not corridor:
            return table.reset_index(drop=True)
        names = table["corridor"].unique().tolist()
        chosen = [c for c in names if _plain(corridor) in (_plain(c), _plain(c.rpartition(" ")[0]))]
        if not chosen:
            near = difflib.get_close_matches(corridor.upper(), names, n=6, cutoff=0)
            raise InputError(f"There is no corridor {corridor}. The nearest: {', '.join(near)}.")
        return table[table["corridor"].isin(chosen)].reset_index(drop=True)

    def fetch(
        self,
        stations: str | Sequence[str],
        first: datetime.date | str,
        last: datetime.date | str,
        *,
        out: FilePath,
        trucks: bool = False,
        skip_failed: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> list[str]:
        """Write the stations' days, `first` to `last` inclusive, to the ZIP file `out`, for `read`.

        Args:
            stations: A station's name, such as "S487", or several.
            first: The first day, as a date or YYYY-MM-DD.
            last: The last day.
            out: The ZIP file to write.
            trucks: Also ask for the counts of long vehicles, which some detectors log.
            skip_failed: Leave out what keeps failing of a detector's day, instead of raising.
            progress: Called with the detector-days done, and their total.

        Returns:
            A sentence for each kind of gap in what was written.
        """
        days = _days(first, last)
        require_own_download(out)
        metro, config_text = self._metro_config()
        lanes = _detectors(metro, [stations] if isinstance(stations, str) else stations)
        wanted = [(day, detector) for day in days for names in lanes.values() for detector in names]
        if len(wanted) > MAX_DETECTOR_DAYS:
            raise InputError(
                f"That is {len(wanted):,} detector-days, and the limit is {MAX_DETECTOR_DAYS:,}. "
                "Ask for fewer stations or days at a time."
            )
        packed, found, failures, in_a_row = io.BytesIO(), set(), [], 0
        gaps: Counter[str] = Counter()  # detector-days, by what they lack
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_CONFIG, config_text)
            for done, (day, detector) in enumerate(wanted, 1):
                try:
                    for quantity, reply in self._detector_day(day, detector, trucks, gaps).items():
                        archive.writestr(
                            f"{day:%Y%m%d}/{quote(detector, '')}.{quantity}.json", reply
                        )
                        found.add(detector)
                    in_a_row = 0
                except RequestFailed as error:
                    failures.append(str(error))
                    in_a_row += not (skip_failed and error.status == _BAD_FILE)
                    if in_a_row == _FAILURES_IN_A_ROW:
                        said = f"The server seems to be down. {error} {_RESUME}"
                        raise InputError(said, *[_SKIP] * (error.status == _BAD_FILE)) from None
                if progress:
                    progress(done, len(wanted))
        if failures and not skip_failed:
            raise InputError(
                f"{len(failures)} detector-day(s) failed. {failures[0]} {_RESUME}", _SKIP
            )
        if not found:
            said = f"Mayfly has no data for {', '.join(lanes)} then. Try other days."
            raise InputError(" ".join([said, *failures[:1]]))
        write_files({Path(out): packed.getvalue()})
        return [
            *(f"{name} has no data." for name in lanes if not found & set(lanes[name])),
            *(f"Mayfly {x} {n:,} of {len(wanted):,} detector-days." for x, n in gaps.items()),
            *(f"Skipped: {failure}" for failure in failures),
        ]

    def _detector_day(
        self, day: datetime.date, detector: str, trucks: bool, gaps: Counter[str]
    ) -> dict[str, bytes]:
        query = urlencode({"district": "metro", "date": f"{day:%Y%m%d}", "detector": detector})
        paths = {name: f"/mayfly/{name}?{query}" for name in ("counts", "occupancy", "speed")}
        if trucks:
            paths["trucks"] = f"{paths['counts']}&length_ft_min={TRUCK_LENGTH_FT}"
            # Mayfly takes an unknown length for 0, and such a vehicle is not known to be a car.
            paths["classified"] = f"{paths['counts']}&length_ft_min=1"
        # Mayfly itself treats today and yesterday as still changing.
        kept_s, replies = math.inf if (_today() - day).days >= 2 else 0, {}
        for quantity, path in paths.items():
            try:
                if reply := self._client.get(path, parse_reply, kept_s=kept_s):
                    replies[quantity] = reply
            except RequestFailed as error:
                if quantity in ("counts", "occupancy") or error.status != _BAD_FILE:
                    raise
                gaps[f"can't read the {quantity} of"] += 1  # The loop's own two are still good.
            if not replies:
                gaps["has no data for"] += 1
                return {}
        held = {name for name, reply in replies.items() if np.nansum(parse_reply(reply)) > 0}
        for quantity in ("occupancy", *["trucks"] * trucks):
            if "counts" in held and quantity not in held:
                gaps[f"has counts but no {quantity} for"] += 1
        return replies

    def _metro_config(self) -> tuple[MetroConfig, bytes]:
        def parse(reply: bytes) -> tuple[MetroConfig, bytes]:
            text = files.unpack(_CONFIG, reply)
            return read_config(SourceFile(PurePath(_CONFIG), lambda: text)), text

        if self._config:
            return parse(files.read_bytes(Path(self._config)))
        advice = f"Check the connection and {flag('base_url')}, or give {flag('config', 'FILE')}."
        try:
            reply = self._client.get(f"/iris_xml/{_CONFIG}.gz", parse, kept_s=_CONFIG_KEPT_S)
        except RequestFailed as error:
            raise InputError(f"{error} {advice}") from None
        if reply is None:
            raise InputError(f"{self._client.base_url} has no /iris_xml/{_CONFIG}.gz. {advice}")
        return parse(reply)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).upper()


def _today() -> datetime.date:
    return datetime.datetime.now(ZoneInfo(TIME_ZONE)).date()


def _days(first: datetime.date | str, last: datetime.date | str) -> list[datetime.date]:
    try:
        start, end = (datetime.datetime.fromisoformat(str(day)).date() for day in (first, last))
    except ValueError:
        raise InputError(f"Give dates as YYYY-MM-DD, not {first} and {last}.") from None
    if start > end:
        raise InputError(f"The first day, {start}, is after the last, {end}. Swap them.")
    if start < _FIRST_DAY or end > _today():
        raise InputError(f"The archive runs from {_FIRST_DAY.year} to today, {_today()}.")
    return [start + datetime.timedelta(n) for n in range((end - start).days + 1)]


def _detectors(metro: MetroConfig, stations: Sequence[str]) -> dict[str, list[str]]:
    known, lanes = metro.stations["detectors"], {}
    for asked in map(str, stations):
        spellings = (asked, asked.strip().upper(), f"S{asked.strip()}")
        if not (name := next(filter(known.get, spellings), None)):
            raise InputError(
                f"There is no station {asked} with mainline detectors. `jaxtraffic fetch mndot "
                "--list CORRIDOR` lists them."
            )
        lanes[name] = known[name]
    if not lanes:
        raise InputError("Name at least one station.")
    return lanes


class RequestFailed(InputError):
    """A request still failed after its retries. `status` is the last HTTP status, if any."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class CachingClient:
    def __init__(
        self, base_url: str, cache: Path, timeout: float, retries: int, rate: float
    ) -> None:
        try:
            address = urlsplit(base_url)
            valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            valid = False
        if not valid or address.query or not base_url.isascii() or " " in base_url:
            raise InputError(f"{flag('base_url')} must look like http://host or https://host:port.")
        if not (0 < timeout <= 3600 and 0 <= retries <= 10 and 0.01 <= rate < math.inf):
            timing = f"{flag('timeout')} must be 0 to 3,600 s, {flag('retries')} 0 to 10"
            raise InputError(f"{timing}, and {flag('rate')} over 0.01.")
        self.base_url = base_url.rstrip("/").removesuffix("/mayfly")
        self._cache = cache / hashlib.sha256(self.base_url.encode()).hexdigest()[:16]
        self._pause, self._next_request = 1 / rate, 0.0
        retry = Retry(
            retries,
            status_forcelist=_WORTH_RETRYING,
            backoff_factor=4 * self._pause,
            backoff_max=_LONGEST_WAIT_S,
            raise_on_status=False,
        )
        headers = {"User-Agent": f"jaxtraffic/{version('jaxtraffic')}"}
        settings: dict[str, Any] = {"retries": retry, "timeout": timeout, "headers": headers}
        proxy = None if proxy_bypass(address.netloc) else getproxies().get(address.scheme)
        self._pool = ProxyManager(proxy, **settings) if proxy else PoolManager(**settings)

    def get(self, path: str, check: Callable[[bytes], object], *, kept_s: float) -> bytes | None:
        """The reply, or None for 404. `check` raises ValueError for a reply that is no good."""
        key = hashlib.sha256(path.encode()).hexdigest()
        file = self._cache / key[:2] / key[2:32]
        if file.is_file():
            reply, age = file.read_bytes(), max(time.time() - file.stat().st_mtime, 0)
            if not reply and age < min(kept_s, _NOT_FOUND_KEPT_S):
                return None
            with suppress(ValueError):  # A damaged copy is fetched again.
                if reply and age < kept_s:
                    check(reply)
                    return reply
        fresh = self._download(url := self.base_url + path)
        if fresh and fresh.lstrip()[:9].lower().startswith((b"<html", b"<!doctype")):
            raise InputError(f"{url} sent a web page, not data. A firewall may be in the way.")
        try:
            if fresh is not None:
                check(fresh)
        except ValueError as error:
            raise RequestFailed(f"{url} sent a bad reply: {str(error).rstrip('.')}.") from None
        if kept_s:
            write_files({file: fresh or b""})
        return fresh

    def _download(self, url: str) -> bytes | None:
        time.sleep(max(self._next_request - time.monotonic(), 0))
        self._next_request = time.monotonic() + self._pause
        try:
            response = self._pool.request("GET", url)
        except HTTPError as error:
            raise RequestFailed(f"{url} failed: {getattr(error, 'reason', error)}.") from None
        if response.status in _WORTH_RETRYING:
            raise RequestFailed(f"{url} keeps failing (HTTP {response.status}).", response.status)
        if response.status not in (200, 404):
            raise InputError(f"{url} was refused (HTTP {response.status}). Check the address.")
        return response.data if response.status == 200 else None
