"""A file saved another way gives the same result as a clean one, or a message with the fix."""

import bz2
import gzip
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.cells.grid import TEXT
from jaxtraffic.data.read import read

CLEAN = """time,station,speed_km_h,flow_veh_h
2024-03-14T07:00:00,Süd,100.5,1206
2024-03-14T13:05:00,Süd,50.25,1809
2024-03-15T00:00:00,007,80.5,644
"""
EXPECTED = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-03-14 07:00", "2024-03-14 13:05", "2024-03-15 00:00"]),
        "station": ["Süd", "Süd", "007"],
        "density_veh_km": [12.0, 36.0, 8.0],
        "speed_km_h": [100.5, 50.25, 80.5],
        "flow_veh_h": [1206.0, 1809.0, 644.0],
    }
).astype({"time": "datetime64[us]", "station": TEXT})
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    return re.sub(r"2024[-\dT:]+", lambda m: f'"{pd.Timestamp(m[0]):{form}}"', CLEAN)


def zipped(text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("export/data.csv", text)
        archive.writestr("README.txt", "Hello")
    return packed.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1206", "1.206").replace("1809", "1.809"),
    "thousands spaces": EUROPEAN.replace("1206", "1\xa0206"),
    "thousands commas": CLEAN.replace("1206", '"1,206"').replace("1809", '"1,809"'),
    "full-width digits": CLEAN.replace("644", "６４４"),
    "sep line": "sep=;\n" + EUROPEAN,
    "bars": CLEAN.replace(",", "|"),
    "white space": "# speed of a road, by hand\n" + CLEAN.replace(",", "   ").replace("T", " "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing commas": HEADER + "\n" + BODY.replace("\n", ",,\n"),
    "title": "Speed\nExported,2024-03-16\n\n" + CLEAN,
    "empty rows": CLEAN.replace("1206\n", "1206\n\n,,,\n   \n") + ",,,\n",
    "total row": CLEAN + "Total,,231.25,3659\n",
    "repeated header": CLEAN.replace("1206\n", f"1206\n{HEADER}\n"),
    "capitals": HEADER.upper() + "\n" + BODY,
    "words": "Date Time,Site ID,Avg. Speed [km/h],Flow (veh/h/lane)\n" + BODY,
    "camel case": "timeStamp,stationId,speedKph,flowVphpl\n" + BODY,
    "units row": "time,station,speed,flow\n,,km/h,veh/h/lane\n" + BODY,
    "units in cells": re.sub(r"\.\d+", r"\g<0> km/h", CLEAN.replace("speed_km_h", "speed")),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "dots": dated("%d.%m.%Y %H:%M"),
    "month name": dated("%a, %d %b %Y %H:%M"),
    "compact": dated("%Y%m%d%H%M"),
    "date and clock": "date," + re.sub(r"T(\d)", r",\1", CLEAN).replace("15,00:00", "14,24:00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_result(save, form):
    pd.testing.assert_frame_equal(read(save(FORMS[form])).table, EXPECTED)


def test_another_script_needs_its_encoding(save):
    path = save("station,flow_veh_h\nМост,9".encode("cp1251"))
    assert [note.kind for note in read(path).notes] == ["encoding"]
    assert read(path, encoding="cp1251").table["station"][0] == "Мост"


def test_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    rows = EXPECTED.drop(columns="density_veh_km")
    for row in [["Title"], [], list(rows), *rows.to_numpy().tolist()]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(read(tmp_path / "book.xlsx").table, EXPECTED)
    with pytest.raises(InputError, match=r"--sheet.*Data"):
        read(tmp_path / "book.xlsx", sheet="data 2")


def test_parquet_and_dataframe(tmp_path):
    frame = EXPECTED.drop(columns="density_veh_km").set_index("time")
    before = frame.copy()
    frame.to_parquet(tmp_path / "rows.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "rows.parquet").table, EXPECTED)
    pd.testing.assert_frame_equal(read(frame).table, EXPECTED)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("1710399600", "1710399900", "2024-03-14 07:00Z"),
        ("1710399600000", "1710399900000", "2024-03-14 07:00Z"),
        ("45365.25", "45365.253472222", "2024-03-14 06:00"),
        ("2024-03-10T01:55-06:00", "2024-03-10T03:00-05:00", "2024-03-10 07:55Z"),
        ("14 Mar 2024 07:00 +0100", "14 Mar 2024 07:05 +0100", "2024-03-14 06:00Z"),
        ("2024-03-14 07:00-07:05", "2024-03-14 07:05-07:10", "2024-03-14 07:00"),
        ("01/02/2024 23:55", "02/02/2024 00:00", "2024-02-01 23:55"),
        ("01/02/2024 23:55", "01/03/2024 00:00", "2024-01-02 23:55"),
    ],
)
def test_times(save, first, second, expected):
    found = read(save(f"time,flow_veh_h\n{first},900\n{second},950\n"))
    assert found.table["time"][0] == pd.Timestamp(expected)
    assert found.interval_s == 300


@pytest.mark.parametrize(
    ("content", "flag", "answer", "column", "expected"),
    [
        (
            "time,flow_veh_h\n01/02/2024,9",
            "--date-order",
            {"date_order": "dmy"},
            "time",
            pd.Timestamp("2024-02-01"),
        ),
        (
            "flow_veh_h;speed_km_h\n1.200;90\n950;80",
            "--decimal",
            {"decimal": "comma"},
            "flow_veh_h",
            1200,
        ),
        (
            "flow_veh_h\tspeed_km_h\n1,200\t90",
            "--decimal",
            {"decimal": "point"},
            "flow_veh_h",
            1200,
        ),
        ("speed,flow_veh_h\n50,900", "--units", {"units": "us"}, "speed_km_h", 80.4672),
        (
            "speed_mph,flow\n50,90",
            "--units",
            {"units": "flow=veh/5min", "lanes": 1},
            "flow_veh_h",
            1080,
        ),
        ("speed_mph,count\n50,90", "--interval", {"interval": 300, "lanes": 1}, "flow_veh_h", 1080),
        ("speed_mph,total flow (vph)\n50,900", "--lanes", {"lanes": 3}, "flow_veh_h", 300),
        ("speed_mph,flow (vph)\n50,6000", "--lanes", {"lanes": 3}, "flow_veh_h", 2000),
        ("a,b,900\nc,d,800", "--columns", {"columns": "station,_,flow_veh_h"}, "flow_veh_h", 900),
        (
            "Q_a,Tempo\n900,50",
            "--columns",
            {"columns": "flow_veh_h=q_A,speed_km_h=2", "lanes": 1},
            "density_veh_km",
            18,
        ),
        (
            "speed_mph,speed_mph\n50,60",
            "--columns",
            {"columns": {"speed": 2}},
            "speed_km_h",
            96.56064,
        ),
        (
            "flow_veh_h,truck_share\n900,12",
            "--units",
            {"units": {"truck_share": "%"}},
            "truck_share",
            0.12,
        ),
    ],
)
def test_doubt_names_the_flag_that_settles_it(save, content, flag, answer, column, expected):
    path = save(content)
    with pytest.raises(InputError, match=flag):
        read(path)
    value = read(path, **answer).table[column][0]
    assert value == (pytest.approx(expected) if isinstance(value, float) else expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xlsx"),
        (gzip.compress(CLEAN.encode())[:-12], "can't be unpacked"),
        (zipped(CLEAN)[:80], "can't be unpacked"),
        (b"PAR1 and no more", "damaged Parquet"),
        (CLEAN.replace("Süd", '"Süd', 1), "line 2.*quotation mark"),
        ("<html><body/></html>", "root <html>"),
        ("<detector><interval", "not well-formed"),
        ('<!DOCTYPE d [<!ENTITY a "b">]><detector>&a;</detector>', "entities"),
        ('{"a": 1}', "not a list of rows"),
        ("speed_km_h,flow_veh_h\n50 mph,900", "not its unit"),
        ("speed_km_h,flow_veh_h\n-1,900", "no usable row.*negative"),
    ],
    # An archive's bytes hold the time, and parallel workers must agree on the names of tests.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_unreadable_files(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_a_row_that_does_not_line_up_is_dropped_not_shifted(save):
    found = read(save(CLEAN.replace("50.25", "50,25")))
    assert found.table["speed_km_h"].tolist() == [100.5, 80.5]
    assert found.dropped == {"the cells don't line up with the header": 1}
