"""Writing results, so that no file is lost or half written and no text turns into a formula.

One rule serves every command: it replaces or deletes only what it wrote itself, as it wrote it, and
never an input. A hidden record in the folder has the command and the hash of each file written.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_RECORD, _LOCK = ".jaxtraffic-files", ".jaxtraffic-lock"
_FORMULA_START = re.compile(r"^(?=[=+\-@\t\r])")
_DOWNLOADED = re.compile(r"metro_config\.xml|\d{8}/[^/]+\.json")

# Releases up to 0.3 kept no record, so their files are known by what they hold. The first file of
# each group shows that the command ran there, and without it none of the others counts.
_PAGE, _PLOT, _MODEL = "<title>jaxtraffic: .*", "Matplotlib v", '"format": "jaxtraffic model"'
_FIT = {"report.html": _PAGE + "<h2>Residuals", "model.json": _MODEL, "fit.png": _PLOT}
_LEARNED = {"report.html": _PAGE + "saved as model-learned", "model-learned.json": _MODEL}
_SUMMARY = "^station,status,(remarks,)?rows,rmse,"
_UNRECORDED: dict[str, list[dict[str, str]]] = {
    "fit": [_FIT, _LEARNED],
    "demo": [
        {"simulated_bottleneck.csv": r"^time,[\w,]+\s+2000-01-01 00:00:00,0.37,108.05,"} | _FIT,
        _LEARNED,
    ],
    "fit --by station": [
        {"stations/*/*model.json": _MODEL + '.*"fingerprint"', "overview.png": _PLOT}
        | {"summary.csv": _SUMMARY, "outdated-summary.csv": _SUMMARY}
    ],
    "compare": [{"comparison.csv": "^model,parameters,rmse,", "comparison.png": _PLOT}],
    "diagram": [
        dict.fromkeys(("capacity.csv", "diagram.csv"), "^mixture,occupied_fraction,")
        | dict.fromkeys(("diagram.png", "diagram.pdf"), _PLOT)
    ],
    "simulate": [
        {"report.html": _PAGE + "<h2>Assumptions", "summary.json": r'^{\s+"delay_veh_h"'}
        | {"queue.csv": "^minute,queue_km,", "travel_times.csv": "^departure_minute,minutes_"}
        | dict.fromkeys(("space_time.png", "travel_times.png"), _PLOT),
        {"report.html": _PAGE + "<h2>When to close", "start_times.png": _PLOT}
        | {"start_times.csv": "^start_minute,.*delay_veh_h"},
    ],
    "replay": [
        {"report.html": _PAGE + "<h2>Scores", "corridor.json": '"format": "jaxtraffic corridor"'}
        | {"replay.csv": "^time,station,speed_km_h,flow_veh_h,", "replay.png": _PLOT}
    ],
}


@contextmanager
def results_in(
    path: FilePath, command: str, names: Collection[str], inputs: Iterable[FilePath | None] = ()
) -> Iterator[Results]:
    """Claim a folder for one run, before any work. Other runs are kept out until the block ends.

    Args:
        names: The files that the run will write, which may be patterns such as `*/model.json`.
        inputs: The files that it reads.
    """
    from filelock import FileLock, Timeout

    folder = output_folder(path)
    new_folders = [x for x in (folder, *folder.parents) if not x.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        message = f"Another run is writing in {folder}. Wait for it, or give --out another folder."
        raise InputError(message) from None
    with lock:
        try:
            results = Results(folder, command, inputs)
            for pattern in names:
                for found in folder.glob(pattern):
                    results.require_replaceable(found.relative_to(folder).as_posix())
            yield results
        finally:
            if not (folder / _RECORD).exists():  # Nothing was written, so no trace is left.
                with suppress(OSError):
                    (folder / _LOCK).unlink()
                    for new_folder in new_folders:
                        new_folder.rmdir()


class Results:
    """One run's files in a folder. Its first `write` removes those of the command's last run."""

    def __init__(self, folder: Path, command: str, inputs: Iterable[FilePath | None]) -> None:
        self.folder, self._command = folder, command
        self._inputs = [Path(x) for x in inputs if x and Path(x).is_file()]
        self._record = _read_record(folder)
        if all(writer != command for writer, _, _ in self._record):
            recorded = {name for _, name, _ in self._record}
            for name in set(_unrecorded_files(folder, command)) - recorded:
                self._record.add((command, name, _hash((folder / name).read_bytes())))
        self._earlier = {name for writer, name, _ in self._record if writer == command}
        self._has_written = False

    def keep(self, name: str) -> None:
        """Count a file of the last run as one of this run."""
        self._earlier.discard(name)

    def write(self, contents: Mapping[str, str | bytes]) -> None:
        """Write these files, by their names in the folder, whole or not at all."""
        files = {name: x.encode() if isinstance(x, str) else x for name, x in contents.items()}
        for name in files:
            self.require_replaceable(name)
        entries = {(self._command, name, _hash(content)) for name, content in files.items()}
        # The record comes first, so that whenever the run is killed, its files are known.
        if not self._has_written:
            self._record = {entry for entry in self._record if self._is_there(*entry)}
            write_files({self.folder / _RECORD: _record_text(self._record)})
        with (self.folder / _RECORD).open("a", encoding="utf-8") as record:
            record.write(_record_text(entries))
        self._record |= entries
        write_files({self.folder / name: content for name, content in files.items()})
        for name in sorted(self._earlier - set(files), key=len):
            if self._is_own(name) and not self._is_input(name):
                (self.folder / name).unlink()
                with suppress(OSError):  # A station's folder goes too, if it is empty.
                    (self.folder / name).parent.rmdir()
        self._earlier, self._has_written = set(), True

    def require_replaceable(self, name: str) -> None:
        path = self.folder / name
        if not os.path.lexists(path):
            return
        if self._is_input(name):
            raise InputError(
                f"{path} is an input, and would be replaced. Give --out another folder."
            )
        if not self._is_own(name):
            raise InputError(
                f"{path} would be replaced, but `jaxtraffic {self._command}` did not write it, or "
                "it has changed since. Move it, or give --out another folder."
            )

    def _is_input(self, name: str) -> bool:
        return any((self.folder / name).samefile(given) for given in self._inputs)

    def _is_own(self, name: str) -> bool:
        return (self._command, name, self._hash_of(name)) in self._record

    def _is_there(self, command: str, name: str, digest: str) -> bool:
        return self._hash_of(name) == digest

    def _hash_of(self, name: str) -> str | None:
        """None but for a plain file inside the folder, whatever a record or a link may say."""
        path = self.folder / name
        if not path.is_file() or path.resolve() != self.folder.resolve() / name:
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _record_text(entries: Iterable[tuple[str, str, str]]) -> str:
    return "".join(json.dumps(entry) + "\n" for entry in sorted(entries))


def _read_record(folder: Path) -> set[tuple[str, str, str]]:
    entries = set()
    with suppress(FileNotFoundError):
        for line in (folder / _RECORD).read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # A kill can cut a line short.
                command, name, digest = map(str, json.loads(line))
                if not Path(name).is_absolute():
                    entries.add((command, name, digest))
    return entries


def _unrecorded_files(folder: Path, command: str) -> Iterator[str]:
    def holds(path: Path, mark: str) -> bool:
        with path.open(encoding="latin-1") as file:
            return bool(re.search(mark, file.read(2**24), re.DOTALL))

    for group in _UNRECORDED.get(command, []):
        for number, (pattern, mark) in enumerate(group.items()):
            found = [path for path in folder.glob(pattern) if path.is_file() and holds(path, mark)]
            if number == 0 and not found:
                break
            yield from (path.relative_to(folder).as_posix() for path in found)


def output_folder(path: FilePath) -> Path:
    """Check that `path` is or can become a folder to write in."""
    folder = Path(path)
    existing = next(p for p in (folder, *folder.absolute().parents) if p.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Give --out another folder.")
    return folder


def require_own_download(path: FilePath) -> None:
    """The rule for `fetch`, whose one file needs no record: a ZIP lists what it holds."""
    output_folder(Path(path).parent)
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give --out the name of a ZIP file.")
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if len(names := archive.namelist()) > 1 and all(map(_DOWNLOADED.fullmatch, names)):
            return
    if os.path.lexists(path):
        raise InputError(f"{path} is not an earlier download. Move it, or give --out another name.")


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, then move them all into place, in order."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path} is a folder, not a file. Move it, or write elsewhere.")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{uuid.uuid4().hex}.part")
            with staged[path].open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in staged.items():
            partial.replace(path)
    finally:
        for partial in staged.values():
            partial.unlink(missing_ok=True)


def csv_text(table: pd.DataFrame, *, digits: int = 10, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def as_text(cell: object) -> object:
        return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell

    safe = table.copy(deep=False)
    for name in safe.columns:
        if safe[name].dtype.kind in "OUT":
            safe[name] = safe[name].map({cell: as_text(cell) for cell in safe[name].unique()})
    return safe.rename(columns=as_text).to_csv(
        index=False, header=header, float_format=f"%.{digits}g", lineterminator="\n"
    )
