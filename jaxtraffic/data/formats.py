"""Recognising what each file is, by its content, and handing it to its reader.

`read.py` calls this first. Tables go to `cells/` and then to `quantities/tables.py`, with the
`Dialect` of their agency if one is recognised. MnDOT's own formats go to `mndot/`.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

import pandas as pd

from jaxtraffic.data import agencies, sumo
from jaxtraffic.data.cells import files, structured
from jaxtraffic.data.cells.delimited import read_delimited
from jaxtraffic.data.cells.files import SourceFile
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import meaning
from jaxtraffic.data.mndot import bins, config, exports
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities.columns import locate
from jaxtraffic.data.quantities.tables import Dialect, read_table
from jaxtraffic.data.samples import Samples
from jaxtraffic.errors import InputError, flag

# Of the files in a folder or an archive, only these are opened.
_DATA_NAME = re.compile(
    r"(?i)(?!readme|licen[cs]e).*\.(csv|tsv|txt|dat|att|mer|xml|xlsx|parquet|json|npz|traffic|zip)(\.\w+)?"
)
_NUMBER_LIST = re.compile(rb"\s*\[\s*(?:-?\d|null|\])")
_MAX_NESTING = 2
_DIALECTS = (*agencies.DIALECTS, sumo.sumo_dialect)


@dataclass
class FileReader:
    """Reads the files of one call of `read`, and keeps what they share."""

    options: ReadOptions
    metro: config.MetroConfig | None = None
    _several: bool = False
    _columns_found: set[str] = field(default_factory=set)
    _pieces: dict[tuple[str, ...], list[CellGrid]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.options.config:
            self.metro = config.read_config(files.file_entry(Path(self.options.config)))

    def read_grid(self, grid: CellGrid) -> Samples:
        if (matrix := exports.find_matrix(grid)) is not None:
            return exports.read_matrix(grid, matrix, self.metro, self.options)
        found = (recognise(grid) for recognise in _DIALECTS)
        dialect = exports.LIVE if grid.kind == "MnDOT" else next(filter(None, found), Dialect())
        samples = read_table(grid, dialect, self._options_for(grid))
        if dialect is exports.LIVE:
            config.place_detectors(samples, self.metro)
        elif self.metro:
            config.place_stations(samples, self.metro)
        return samples

    def _options_for(self, grid: CellGrid) -> ReadOptions:
        """Among several files, a column that the user names may be in another one."""
        if not self._several:
            return self.options
        kept = []
        for name, place in self.options.column_names:
            with suppress(InputError):
                if not place or locate(grid, place):
                    kept.append((name, place))
                    self._columns_found.add(place)
        options = copy(self.options)
        options.column_names = kept
        return options

    def _read_table(self, path: PurePath, grid: CellGrid) -> Iterator[Samples]:
        """The table's samples, unless it is a piece of a larger one and must wait for the rest."""
        grid.origin = path / grid.origin
        if self._several and not grid.piece_of and _is_one_interval(grid):
            grid.piece_of = "a series"
        if grid.piece_of:
            self._pieces.setdefault((grid.piece_of, *grid.header), []).append(grid)
        else:
            yield self.read_grid(grid)

    def read_files(self, paths: Sequence[Path]) -> Iterator[Samples]:
        """Each file's samples. MnDOT's loose files, and its snapshots, are read together."""
        named = [path for path in paths if config.is_config(path)]
        paths = [path for path in paths if path not in named]
        if not paths:
            raise InputError(
                f"{named[0].name} is MnDOT's list of stations, and has no measurements. Give it "
                "together with a .traffic archive, .v30 and .c30 files or a live sample."
            )
        if named and not self.metro:
            self.metro = config.read_config(files.file_entry(named[0]))
        self._several = len(paths) > 1
        loose = [path for path in paths if bins.describe(path) and not path.is_dir()]
        if binned := [*loose, *(path for path in paths if path.suffix.lower() == ".traffic")]:
            self.metro = self.metro or config.config_beside(binned[0])
        if loose:
            yield from bins.read_bins(bins.with_companions(loose), self.metro, self.options)
        for path in (path for path in paths if path not in loose):
            if path.is_dir():
                yield from self._read_collection(str(path), files.folder_entries(path), 0)
            elif not self.options.encoding and (text := files.map_plain_table(path)):
                grid = read_delimited(path.name, text, self.options.decimal)
                del text
                yield from self._read_table(path.absolute(), grid)
            else:
                yield from self._read_entry(files.file_entry(path), 0)
        for pieces in self._pieces.values():
            body = pd.concat([piece.body for piece in pieces], ignore_index=True)
            files.check_rows(pieces[0].name, len(body))
            yield self.read_grid(replace(pieces[0], body=body))
        for _, place in self.options.column_names if self._several else []:
            if place and place not in self._columns_found:
                raise InputError(f'{flag("columns")}: none of the files has a column "{place}".')

    def _read_collection(
        self, name: str, entries: list[SourceFile], depth: int
    ) -> Iterator[Samples]:
        own = [entry for entry in entries if config.USUAL_NAME.fullmatch(entry.name)]
        outer = self.metro
        self.metro = outer or (config.read_config(own[0]) if own else None)
        if binned := [entry for entry in entries if bins.describe(entry.path)]:
            yield from bins.read_bins(binned, self.metro, self.options)
        elif others := [e for e in entries if _DATA_NAME.fullmatch(e.name) and e not in own]:
            self._several |= len(others) > 1
            for entry in others:
                yield from self._read_entry(entry, depth)
        else:
            raise InputError(f"{name} holds no detector file. Name the files themselves.")
        if not self._pieces:  # Those are read last, and may need it.
            self.metro = outer

    def _read_entry(self, entry: SourceFile, depth: int) -> Iterator[Samples]:
        name, data = entry.name, entry.load()
        if files.is_zip(data):
            with files.archive_entries(entry.path, data) as members:
                if any(member.name == "workbook.xml" for member in members):
                    sheets = structured.read_workbook(name, data, self.options.sheet)
                    self._several |= len(sheets) > 1
                    for sheet in sheets:
                        yield from self._read_table(entry.path, sheet)
                elif members and all(member.name.endswith(".npy") for member in members):
                    array = next((x for x in members if x.name == "data.npy"), members[0])
                    yield from self._read_table(
                        entry.path, structured.read_pems_array(name, array.load())
                    )
                elif depth < _MAX_NESTING and not name.lower().endswith(".ods"):
                    yield from self._read_collection(name, members, depth + 1)
                else:
                    raise InputError(f"{name} can't be read as it is. Save its table as CSV.")
            return
        if data.startswith(b"PAR1"):
            yield from self._read_table(entry.path, structured.read_parquet(name, data))
            return
        data, notes = files.as_utf8(name, data, self.options.encoding)
        grid = self._text_grid(name, data)
        del data
        grid.notes += notes
        yield from self._read_table(entry.path, grid)

    def _text_grid(self, name: str, text: bytes) -> CellGrid:
        if _NUMBER_LIST.match(text):
            raise InputError(
                f"{name} is a list of numbers, as Mayfly sends, but its name doesn't say of what. "
                "Name it DETECTOR.counts.json, DETECTOR.occupancy.json or DETECTOR.speed.json."
            )
        if re.match(rb'\s*(?:\[\s*)?\{\s*"', text):
            return structured.json_grid(name, text)
        if not structured.is_xml(text):
            return read_delimited(name, text, self.options.decimal)
        stream = structured.elements(name, text)
        root, attributes = next(stream)
        if root in sumo.ROOTS:
            return sumo.sumo_grid(name, root, stream)
        if root == "traffic_sample":
            return exports.live_grid(name, attributes, stream)
        raise InputError(
            f"{name} is XML with the root <{root}>. Only MnDOT's <traffic_sample> and SUMO's "
            f"{', '.join(f'<{each}>' for each in sumo.ROOTS)} are read. Export the data as CSV."
        )


def _is_one_interval(grid: CellGrid) -> bool:
    """Such a file can't show how long its interval is, so it is read with the others."""
    clocks = [i for i, x in enumerate(grid.header) if (m := meaning(x)) and m.role == "time"]
    return bool(clocks) and all(
        grid.body[i].head(1000).nunique() == 1 == grid.body[i].nunique() for i in clocks
    )
