"""Damaged files may be refused, but only with an `InputError`.

For a long run, set JAXTRAFFIC_FUZZ_CASES to some thousands.
"""

import os
import random
from contextlib import suppress
from pathlib import Path

import pandas as pd

from jaxtraffic import InputError
from jaxtraffic.data.read import survey

FOLDER = Path(__file__).parent / "faults"
CASES = int(os.environ.get("JAXTRAFFIC_FUZZ_CASES", 60))
PIECES = [
    *(b"", b",", b";", b"\t", b'"', b"\n", b"\r", b" ", b"-", b":", b".", b"/", b"T", b"\x00"),
    *(b"\xff", b"1e999", b"nan", b"-1", b"0", b"9" * 25, b"24:00", b"+25:00", b"Total", b"pm"),
]


def damaged(data, choose):
    data = bytearray(data[: choose.choice([200, 1500, 6000])])
    for _ in range(choose.choice([1, 3, 20])):
        at = choose.randrange(len(data) + 1)
        piece = choose.choice([*PIECES, bytes(data[choose.randrange(len(data) + 1) :][:30])])
        data[at : at + choose.choice([0, 1, 8])] = piece
    return bytes(data)


def only_refuses(source, **options):
    with suppress(InputError):
        survey(source, **options)


def test_delimited_text(save):
    files = sorted(x for x in FOLDER.iterdir() if x.suffix in (".csv", ".txt", ".att"))
    for case in range(CASES):
        choose = random.Random(case)
        options = choose.choice([{}, {"units": "metric", "lanes": 2}, {"aggregate": 900}])
        only_refuses(save(damaged(choose.choice(files).read_bytes(), choose)), **options)


def test_mndot_s_bins(save):
    for case in range(CASES // 2):
        choose = random.Random(case)
        for file in sorted((FOLDER / "mndot_cd_lane").iterdir()):
            data = file.read_bytes()
            if file.suffix != ".xml" and choose.random() < 0.5:
                data = choose.randbytes(len(data))
            path = save(damaged(data, choose) if choose.random() < 0.3 else data, file.name)
        only_refuses(path.parent)


def test_times():
    spellings = ["2024-03-14T06:{:02}:00+01:00", "14/03/24 6:{:02} pm", "06:{:02}", "17104{:02}000"]
    for case in range(CASES // 2):
        choose = random.Random(case)
        form, share = choose.choice(spellings), choose.choice([0.1, 1])
        times = [form.format(minute).encode() for minute in range(0, 60, 5)]
        times = [damaged(x, choose) if choose.random() < share else x for x in times]
        rows = {"time": [x.decode("latin-1") for x in times], "count": 50, "speed_km_h": 90}
        only_refuses(pd.DataFrame(rows), **choose.choice([{}, {"aggregate": 900}]))
