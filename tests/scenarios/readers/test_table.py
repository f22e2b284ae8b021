"""A table gives the same values however it was saved, or a message that names what is wrong."""

import gzip
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers import text
from scenarios.readers.table import Column, TableSource, read_table

COLUMNS = (Column("t", "s"), Column("id", text=True), Column("mean_speed", "m/s"), Column("alt", "m", blanks=True))
EXPECTED = pd.DataFrame(
    {
        "t": np.arange(30) / 4,
        "id": ["NA", "007", "Zoë", *(f"car {n}" for n in range(27))],
        "mean_speed": np.arange(30) * -1.25,
        "alt": 1601.25 + np.arange(30),
    }
)
CLEAN = EXPECTED.to_csv(index=False, float_format="%.2f", lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "old line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "zeros at the end": CLEAN + "\0" * 100,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "decimal commas, tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas, quoted": EXPECTED.to_csv(index=False, decimal=","),
    "thousands points": EUROPEAN.replace(";16", ";1.6"),
    "thousands spaces": EUROPEAN.replace(";16", ";1\xa06"),
    "typographic minus": CLEAN.replace("-", "−"),
    "all quoted": EXPECTED.to_csv(index=False, quoting=1),
    "header words": " T , ID,Mean Speed ,ALT\n" + BODY,
    "header units": "# t [s],id,mean speed (m/s),alt (metres)\n" + BODY,
    "row of units": HEADER + "s,,m/s,m\n" + BODY,
    "header capitals": "T (S),ID,MeanSpeed (M/S),ALT (M)\n" + BODY,
    "titles": 'sep=,\n"Speeds, as measured",,,\nt,12:00\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "comments": HEADER + "# start\n" + BODY + "# end\n",
    "separators at the end": HEADER + BODY.replace("\n", ",\n"),
    "joined files": HEADER + "".join(ROWS[:9]) + "\ufeff" + HEADER + "".join(ROWS[9:]),
    "repeated and reversed": HEADER + "".join(ROWS[::-1] + ROWS[:5]),
    "cut between cells": CLEAN + "7.50,car",
    "cut in the last cell": CLEAN + "7.50,car,1.00,16",
    "cut in a quote": CLEAN + '7.50,"car, bl',
    "cut in a character": (CLEAN + "7.50,ë").encode()[:-1],
}


def read(folder, content, columns=COLUMNS, /, **keys):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with progress.watching(progress.Watcher()) as watcher:
        return read_table(TableSource(path=path, **keys), columns), watcher.warnings


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    table, warnings = read(tmp_path, FORMS[form])
    assert table.in_time_order().frame.to_dict("list") == EXPECTED.to_dict("list")
    assert bool(warnings) == (form.startswith("cut") or form == "code page")


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        (EUROPEAN.replace(";", ","), 2, "save it with semicolons"),
        ("t\tid\tmean_speed\talt\n1\ta\t2\t1,601\n", 2, "'1,601' is ambiguous"),
        (HEADER + "\n\n0,a,fast,1\n", 4, "'fast' is not a number"),
        (HEADER + '0,"a\nb",1,1\n1,c,inf,1\n', 4, "'inf' is not a number"),
        (HEADER + "0,a,n/a,1\n", 2, "blank"),
        (HEADER + "01/02/2024 10:00,a,1,1\n", 2, "day or its month first"),
        (HEADER + "2024-02-01T10:00Z,a,1,1\n2024-02-01T10:01,a,1,1\n", 3, "no time zone"),
        (HEADER + '0,"a,1,1\n' + BODY, 2, "never closed"),
        ("t,id,mean_speed,alt (kg)\n" + BODY, None, "units: {alt: m}"),
        ("t,id,mean_speed,alt,Alt\n0,a,1,2,3\n", None, "columns: {alt: 4}"),
        ("0,1,2,3\n4,5,6,7\n", None, "no header"),
        (HEADER, None, "no rows"),
        (b"PK\x03\x04 a workbook", None, "save the sheet as CSV"),
        (b"\x1f\x8b damaged at the start", None, "gzip file is damaged"),
    ],
)
def test_what_is_doubtful_is_named(tmp_path, content, line, words):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert words in caught.value.message
    assert caught.value.line == line


def test_whole_thousands_follow_the_tables_decimal_mark(tmp_path):
    assert read(tmp_path, "t;id;mean_speed;alt\n0,5;a;1;1.601\n")[0].array("alt") == [1601]
    assert read(tmp_path, "t;id;mean_speed;alt\n0.5;a;1;1.601\n")[0].array("alt") == [1.601]


def test_units_come_from_the_scenario_before_the_header(tmp_path):
    content = "t (ms),id,mean_speed (km/h),alt [ft]\n1500,a,36,100\n"
    assert read(tmp_path, content)[0].array("t", "mean_speed", "alt")[0] == pytest.approx([1.5, 10, 30.48])
    assert read(tmp_path, content, units={"alt": "cm"})[0].array("alt") == pytest.approx([1])


def test_columns_by_place_without_a_header(tmp_path):
    path = tmp_path / "raw.txt"
    path.write_text("1.5  7 3\n2.5 8 5\n")
    table = read_table(TableSource(path=path, columns={"t": 3, "alt": 1}), [COLUMNS[0], COLUMNS[3]])
    assert table.array("t", "alt").tolist() == [[3, 1.5], [5, 2.5]]


@pytest.mark.parametrize(
    ("cell", "keys"),
    [
        ("1700000000123456789", {"units": {"t": "ns"}}),
        ("1700000000123.456789", {"units": {"t": "ms"}}),
        ("1700000000.123456789", {}),
        ("1699999990.123456789", {"time_offset": 10}),
        ("2023-11-14T23:13:20.123456789+01:00", {}),
        ("2023/11/14 22:13:38.123456789", {"gps_time": True}),
        ("1384035218.123456789", {"gps_time": True}),
    ],
)
def test_nanoseconds_are_exact_on_every_clock(tmp_path, cell, keys):
    table, _ = read(tmp_path, f"t,x\n{cell},1\n", [Column("t", "s", exact=True)], **keys)
    assert table.frame["t"].tolist() == [1700000000123456789]


@pytest.mark.parametrize(
    ("date", "ahead"), [("1980-06-01", 0), ("2012-06-30", 15), ("2016-12-31", 17), ("2017-01-02", 18)]
)
def test_gps_time_loses_the_leap_seconds_of_its_day(tmp_path, date, ahead):
    table, _ = read(tmp_path, f"t,x\n{date} 12:00:00,1\n", COLUMNS[:1], gps_time=True)
    assert table.array("t") == datetime.fromisoformat(f"{date} 12:00").replace(tzinfo=UTC).timestamp() - ahead


def test_empty_text_in_parquet_is_a_blank_cell(tmp_path):
    frame = EXPECTED.assign(id=EXPECTED["id"].mask(EXPECTED.index == 4, " "))
    with pytest.raises(InputError, match="blank"):
        read(tmp_path, frame.to_parquet())


def test_parquet_with_time_stamps(tmp_path):
    frame = EXPECTED.assign(t=pd.to_datetime(EXPECTED["t"], unit="s", utc=True))
    assert read(tmp_path, frame.to_parquet())[0].frame.to_dict("list") == EXPECTED.to_dict("list")


def test_a_cut_gzip_file_gives_its_whole_rows(tmp_path):
    table, warnings = read(tmp_path, gzip.compress(CLEAN.encode(), 0)[:-30])
    assert table.frame.to_dict("list") == EXPECTED[:29].to_dict("list")
    assert "cut short" in warnings[0]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_BYTES", 5000)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, pack((HEADER + BODY * 10).encode()))


@settings(max_examples=400)
@given(st.sampled_from(sorted(FORMS)), st.data())
def test_damage_gives_a_table_or_a_message(tmp_path_factory, form, data):
    content = bytearray(FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode())
    pieces = st.sampled_from([b'"', b",", b";", b"\n", b"\t", b" ", b"(", b")", b"#", b"1e999"]) | st.binary(max_size=4)
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.sampled_from([0, 1, 5, 2000]))] = data.draw(pieces)
    with suppress(InputError):
        table, _ = read(tmp_path_factory.getbasetemp(), bytes(content))
        assert np.isfinite(table.array("t", "mean_speed")).all()
