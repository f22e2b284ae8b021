"""Dates, loads, names and layouts as agencies, loggers and spreadsheets write them."""

import unicodedata
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.labels import places_among
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.readers.wide import read_long_or_wide
from tests.scenarios.readers import reading
from tests.scenarios.readers.test_table import read

TIMED = (Column("t", "s"), Column("speed", "m/s"))


def moments(start, count=14, step=3671):
    return [start.replace(tzinfo=UTC) + timedelta(seconds=step * n) for n in range(count)]


MID_MONTH = moments(datetime(2023, 11, 15, 0, 3, 52))
EARLY = moments(datetime(2024, 2, 1, 0, 3, 52))


def table(times, pattern, header="t"):
    return f"{header};speed\n" + "".join(f"{time.strftime(pattern)};{n}\n" for n, time in enumerate(times))


def unix(times):
    return [time.timestamp() for time in times]


@pytest.mark.parametrize(
    ("pattern", "header"),
    [
        *((pattern, "t") for pattern in ("%m/%d/%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%d.%m.%Y %H:%M:%S,000")),
        *((pattern, "Time") for pattern in ("%m/%d/%y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%B %d, %Y %I:%M:%S %p")),
        ("%Y.%m.%d %H.%M.%S", "Timestamp"),
        ("%Y-%m-%d %I:%M:%S %p", "Date Time"),
        ("%Y年%m月%d日 %H:%M:%S", "时间"),
        ("%a, %d %b %Y %H:%M:%S GMT", "date"),
        ("%m/%d/%Y;%I:%M:%S %p", "Date;Time"),
        ("%H:%M:%S;%Y%m%d", "t;date"),
        ("%d.%m.%Y;%H:%M:%S", "Datum;Uhrzeit"),
        ("%Y-%m-%d 00:00:00;%H:%M:%S.000", "date;time"),
        ("%Y;%m;%d;%H;%M;%S", "Year;Month;Day;Hour;Minute;Second"),
    ],
)
def test_a_column_that_settles_its_format_gives_unix_time(tmp_path, pattern, header):
    found, warnings = read(tmp_path, table(MID_MONTH, pattern, header), TIMED)
    assert found.array("t").tolist() == unix(MID_MONTH)
    assert all("time zone" in warning for warning in warnings)


def test_zones_and_fractions_are_kept(tmp_path):
    found, warnings = read(tmp_path, table(MID_MONTH, "%m/%d/%Y %H:%M:%S.25 -05:00"), TIMED)
    assert (found.array("t") - unix(MID_MONTH)).tolist() == [5 * 3600 + 0.25] * 14
    assert not warnings


@pytest.mark.parametrize(("pattern", "choice"), [("%d/%m/%Y %H:%M:%S", "day"), ("%m/%d/%Y %H:%M:%S", "month")])
def test_an_open_order_is_refused_until_it_is_stated(tmp_path, pattern, choice):
    with pytest.raises(InputError, match=f"`date_format: {choice}-first`"):
        read(tmp_path, table(EARLY, pattern), TIMED)
    for stated in (f"{choice}-first", pattern):
        assert read(tmp_path, table(EARLY, pattern), TIMED, date_format=stated)[0].array("t").tolist() == unix(EARLY)


@pytest.mark.parametrize(
    ("times", "pattern", "reason"),
    [
        (moments(datetime(2024, 2, 1, 23, 58), step=37), "%m/%d/%Y %H:%M:%S", "through midnight"),
        (moments(datetime(2024, 2, 1, 23, 58), step=37), "%d/%m/%Y %H:%M:%S", "through midnight"),
        (EARLY, "%d.%m.%Y %H:%M:%S", "with points"),
        (MID_MONTH, "%d/%m/%y %H:%M:%S", "year last"),
    ],
)
def test_a_likely_order_is_taken_aloud(tmp_path, times, pattern, reason):
    found, warnings = read(tmp_path, table(times, pattern), TIMED)
    assert found.array("t").tolist() == unix(times)
    assert reason in warnings[0]


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (table(MID_MONTH, "%m/%d/%Y %H:%M:%S") + "16/11/2023 01:00:00;1\n", {}, "line 16.*no month-first date"),
        (table(MID_MONTH, "%m/%d/%Y %H:%M:%S"), {"date_format": "day-first"}, "no day-first date"),
        (table(MID_MONTH, "%m/%d/%Y %H:%M:%S"), {"date_format": "%Y%m%d"}, "does not fit"),
        (table(MID_MONTH, "%m/%d/%Y"), {}, "no time of day"),
        (table(MID_MONTH, "%M:%S.0"), {}, "lost its hours"),
        (table(MID_MONTH, "%S"), {"date_format": "day-first"}, "no dates"),
        (table(MID_MONTH, "%S"), {"ignore_case": True}, "no names"),
    ],
)
def test_dates_that_cannot_be_read_are_refused(tmp_path, content, keys, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content, TIMED, **keys)


def test_digits_are_dates_where_the_user_says_so(tmp_path):
    packed = read(tmp_path, table(MID_MONTH, "%Y%m%d%H%M%S"), TIMED, date_format="%Y%m%d%H%M%S")[0]
    apart = read(tmp_path, table(MID_MONTH, "%Y%m%d;%H%M%S", "d;h"), TIMED, columns={"date": "d", "t": "h"})[0]
    assert packed.array("t").tolist() == apart.array("t").tolist() == unix(MID_MONTH)


def test_times_of_day_count_on_through_midnight_in_the_tasks_unit(tmp_path):
    times = moments(datetime(2024, 2, 1, 23, 58), step=37)
    found = read(tmp_path, table(times, "%I:%M:%S %p", "time"), [Column("time", "ms")])[0]
    assert found.array("time").tolist() == [1000 * (86_280 + 37 * n) for n in range(14)]


def test_what_a_spreadsheet_did_to_the_times_is_named(tmp_path):
    minutes = table(moments(datetime(2023, 11, 15), step=20), "%m/%d/%Y %H:%M")
    assert "whole minutes" in read(tmp_path, minutes, TIMED)[1][0]
    seconds = np.cumsum(np.random.default_rng(0).exponential(20, 40))
    days = pd.DataFrame({"t": 45_245 + seconds / 86_400, "speed": 1}).to_csv(index=False)
    found = read(tmp_path, days, TIMED, **reading.advice(read(tmp_path, days, TIMED)[1][0]))[0]
    assert np.diff(found.array("t")) == pytest.approx(np.diff(seconds), abs=1e-4)


def test_logs_and_open_tables_take_a_date_beside_the_time(tmp_path):
    times = moments(datetime(2023, 11, 15, 23, 59, 55), step=1)
    fixes = reading.fix_frame(np.arange(14.0)).drop(columns="t")
    fixes = fixes.assign(date=[f"{t:%m/%d/%Y}" for t in times], time=[f"{t:%H:%M:%S}" for t in times])
    path = reading.saved(fixes, tmp_path)
    assert reading.read(path, "fixes")[0].fixes.t.tolist() == unix(times)
    assert scenarios.read_table(scenarios.TableInput(path=path, columns={"t": "time"}))["t"].tolist() == unix(times)


@pytest.mark.parametrize(
    ("unit", "kilograms"),
    [("kips", 453.59237), ("KIP", 453.59237), ("kN", 101.97162), ("KN", 101.97162), ("tonnes", 1e3), ("lbs", 0.453592)],
)
def test_loads_in_the_header_or_the_keys(tmp_path, unit, kilograms):
    weight = [Column("t", "s"), Column("weight", "kg")]
    assert read(tmp_path, f"t,weight ({unit})\n0,2\n", weight)[0].array("weight") == pytest.approx(2 * kilograms, 1e-6)
    stated = read(tmp_path, "t,weight\n0,2\n", weight, units={"weight": unit if unit != "KIP" else "kip"})[0]
    assert stated.array("weight") == pytest.approx(2 * kilograms, 1e-6)


def test_names_in_another_unicode_form_are_one_and_in_another_case_are_named(tmp_path):
    towns = ["Zürich", "Zürich", unicodedata.normalize("NFD", "Zürich"), "Bern", "Bern", "BERN"]
    content, town = "town,n\n" + "".join(f"{name},1\n" for name in towns), [Column("town", text=True)]
    found, warnings = read(tmp_path, content, town)
    assert list(found.frame["town"]) == ["Zürich"] * 3 + towns[3:]
    assert "Unicode" in warnings[0]
    assert "'Bern' and 'BERN' (line 7) differ only in case" in warnings[1]
    assert list(read(tmp_path, content, town, ignore_case=True)[0].frame["town"]) == ["Zürich"] * 3 + ["Bern"] * 3
    labels = pd.Series(["bern", "ab", "AB", "Ab", towns[2], None], dtype="string")
    assert places_among(["Zürich", "Bern", "AB", "ab"], labels, found).tolist() == [1, 3, 2, -1, 0, -1]


READINGS = (
    Column("t", "s"),
    Column("sensor", text=True),
    *(Column(name, "nT", "field", required=False, blanks=True) for name in ("b", "bx", "by", "bz")),
)


@pytest.mark.parametrize(
    ("names", "header", "kinds"),
    [
        ("1 2 10", "b1,b2,b10", "b"),
        ("1 2 10", "1,2,10", "b"),
        ("1 2 10", "Sensor 01 (nT),Sensor 02 (nT),Sensor 10 (nT)", "b"),
        ("b1 b2 Gate", "b1,B_b2,gate_b", "b"),
        ("S1 S2", "S1_x,S1_y,S1_z,S2_x,S2_y,S2_z", "bx by bz"),
        ("1 2", "Bx1,By1,Bz1,b2x,b2y,b2z", "bx by bz"),
    ],
)
def test_a_column_for_each_sensor_reads_as_a_row_for_each_reading(tmp_path, names, header, kinds):
    names, kinds = names.split(), kinds.split()
    values = np.arange(4.0 * len(names) * len(kinds)).reshape(4, -1)
    rows = "".join(f"{t},{','.join(map(str, row))},20\n" for t, row in enumerate(values))
    (path := tmp_path / "wide.csv").write_text(f"t,{header},temperature\n{rows}")
    with progress.watching(progress.Watcher()) as watcher:
        frame = read_long_or_wide(TableSource(path=path), READINGS, "sensor", names).frame
    assert list(frame["sensor"]) == names * 4
    assert list(frame["t"]) == list(np.repeat(range(4), len(names)))
    assert frame[kinds].to_numpy().ravel().tolist() == values.ravel().tolist()
    assert watcher.unused == {str(path): ["temperature"]}


def test_lists_in_cells_and_doubled_tabs_do_not_cut_the_table_wrongly(tmp_path):
    routes = read(tmp_path, "id,path,n\n1,1;2;3,5.5\n2,4;5,6.5\n", [Column("links", text=True)], columns={"links": 2})
    assert list(routes[0].frame["links"]) == ["1;2;3", "4;5"]
    nodes = read(tmp_path, "Node \tX \tY \t;\n1  \t0.9 \t \t1.8 \t \t; \n2  \t1.1 \t \t1.9 \t \t; \n", [Column("y")])
    assert nodes[0].array("y").tolist() == [1.8, 1.9]


def test_a_column_is_unused_only_if_no_reading_of_its_file_took_it(tmp_path):
    (path := tmp_path / "log.csv").write_text("t,speed,pressure,note,empty\n0,1,2,a,\n")
    with progress.watching(progress.Watcher()) as watcher:
        read_table(TableSource(path=path), TIMED)
        read_table(TableSource(path=path), [Column("pressure")])
    assert watcher.unused == {str(path): ["note"]}


def test_a_run_names_the_unused_columns_once(tmp_path, lodegraph):
    (tmp_path / "routes.csv").write_text("route,origin,destination,links,flow,toll\n1,a,b,1-2,5,0\n2,a,c,1-3,4,1\n")
    (scenario := tmp_path / "s.yaml").write_text("task: placement\ninputs: {routes: routes.csv, budget: 1}\n")
    for command in (("check", scenario), ("run", scenario, "-o", tmp_path / "out")):
        assert lodegraph(*command)[2].count("note: routes.csv: column not used: toll") == 1
    assert "column not used: toll" in (tmp_path / "out" / "report.html").read_text()
