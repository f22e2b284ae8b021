import numpy as np
import pytest

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.stations import StationSource, read_station

# Made up, to the format's layout. The second record's fields touch, and it ends in a rear overhang.
MON = [
    "     1001 3 22020 7 5 1500 2 2  9000 72 4000101800 4000 4000 5000    0    0    0",
    "     1001 3 220201315 2250 3 2 3150010812500201800105001120010500 130010500 2100",
]


def archived(number, site, counts, ticks=""):
    stamp = f"2016-01-12 14:51:{number:02}.5"
    fields = [number, site, 22, 3, 4, r"\N", r"\N", stamp, 9, 8, 0.25, 7, "{}", "{}", f"{{{counts}}}", f"{{{ticks}}}"]
    return "\t".join(map(str, fields))


def read(tmp_path, lines, **keys):
    (tmp_path / "file").write_text("\n".join(lines) + "\n")
    return read_station("north", StationSource(path=tmp_path / "file", **keys))


def test_mon_records(tmp_path):
    station = read(tmp_path, MON)
    assert list(station.table.frame["id"]) == ["north-1", "north-2"]
    times = np.array(["2020-02-03T07:05:01.500", "2020-02-03T13:15:02.250"], "datetime64[ms]").astype(float) / 1000
    np.testing.assert_array_equal(station.table.array("t"), times)
    np.testing.assert_allclose(station.measured["weight"], [[4000, 5000, np.nan], [10500, 10500, 10500]])
    np.testing.assert_allclose(station.measured["spacing"], [[4, np.nan], [11.2, 1.3]])
    np.testing.assert_allclose(station.measured["speed"][:, 0], [20, 30])


def test_one_direction_can_be_chosen(tmp_path):
    both = [MON[0], MON[0].replace("4000101", "4000111")]
    with progress.watching(progress.Watcher()) as watcher:
        assert len(read(tmp_path, both).table) == 2
        assert list(read(tmp_path, both, direction=1).table.frame["id"]) == ["north-2"]
    assert watcher.warnings == ["file: read all of the directions 0, 1; `direction` picks one"]


def test_an_archive_is_read_by_site_and_by_its_samples_own_times(tmp_path):
    ticks = np.cumsum(np.linspace(5, 20, 200)).astype(int)
    counts = 1000 * np.sin(np.pi * (ticks - ticks[0]) / np.ptp(ticks))
    uneven = archived(1, 7, ",".join(map(str, counts)), ",".join(map(str, ticks)))
    station = read(tmp_path, [uneven, archived(2, 8, "1,2,3,2,1"), archived(3, 7, "")], site=7)
    assert list(station.table.frame["id"]) == ["1", "3"]
    np.testing.assert_allclose(station.measured["signature"][0], np.sin(np.linspace(0, np.pi, 50)), atol=0.03)
    assert np.isnan(station.measured["signature"][1]).all()


def test_a_table_may_have_ragged_signatures_and_zeros_for_absent_axles(tmp_path):
    header = "id,t,weight_1,weight_2," + ",".join(f"signature_{number}" for number in range(1, 10))
    station = read(tmp_path, [header, "a,1,4,0,0,2,4,2,0,,,,", "b,2,4,5,0,1,2,3,4,3,2,1,0"], units={"weight": "t"})
    np.testing.assert_allclose(*station.measured["signature"], atol=1e-12)
    np.testing.assert_array_equal(station.measured["weight"], [[4000, np.nan], [4000, 5000]])


@pytest.mark.parametrize(
    "header",
    [
        "W1,W2,W3,S1,S2",
        "AXW1,AXW2,AXW3,AXS1,AXS2",
        "AxleWeight1,AxleWeight2,AxleWeight3,AxleSpacing1,AxleSpacing2",
        "axle_1_weight,axle_2_weight,axle_3_weight,axle_1_spacing,axle_2_spacing",
        "Axle 1 Wt (kg),Axle 2 Wt (kg),Axle 3 Wt (kg),Axle 1-2 Distance (m),Axle 2-3 Distance (m)",
        "weight0,weight1,weight2,S12,S23",
        "load_axle_01,load_axle_02,load_axle_03,sp2,sp3",
        "A-axle weight,B-axle weight,C-axle weight,A-B axle spacing,B-C axle spacing",
    ],
)
def test_axle_columns_go_by_many_names(tmp_path, header):
    station = read(tmp_path, [f"id,t,{header}", "a,1,4000,5000,6000,3.5,1.25"])
    assert station.measured["weight"].tolist() == [[4000, 5000, 6000]]
    assert station.measured["spacing"].tolist() == [[3.5, 1.25]]


def test_units_in_names_and_keys_hold_for_other_spellings(tmp_path):
    station = read(tmp_path, ["t,w1_kips,w2_kips,s1_ft,GVW_lbs", "1,10,20,10,30000"])
    np.testing.assert_allclose(station.measured["weight"], [[4535.9, 9071.8]], rtol=1e-4)
    np.testing.assert_allclose(
        [station.measured[name].item() for name in ("spacing", "gross_weight")], [3.048, 13607.8], rtol=1e-4
    )
    station = read(
        tmp_path, ["t,AW1,AW2,weight,s1,x", "1,4,5,9,2,3"], units={"weight": "t"}, columns={"spacing_1": "x"}
    )
    assert [station.measured[name].sum() for name in ("weight", "gross_weight", "spacing")] == [9000, 9000, 3]


def test_bare_numbered_columns_without_weights_are_no_spacings(tmp_path):
    assert read(tmp_path, ["t,s1,s2,s3", "1,0.1,0.9,0.2"]).measured["spacing"].size == 0


def test_a_table_without_ids_gets_them_from_its_rows(tmp_path):
    assert read(tmp_path, ["t,length", "5,12", "2,4", "2,4"]).table.frame["id"].tolist() == ["north-2", "north-1"]
    assert len(read(tmp_path, ["t,lane", "5,1", "5,1"]).table) == 2


def test_most_vehicles_may_halt_on_a_loop(tmp_path):
    assert read(tmp_path, ["t,duration", "1,0.9", "2,0.8", "9,80", "99,70", "200,90"]).measured["duration"].max() == 90


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["t,W1,AXW1", "1,4000,4100"], "'W1' and 'AXW1' could each be weight_1"),
        (["t,gvw", "1,36"], "the median gross_weight is 36 kg.*units"),
        ([MON[0], MON[1][:-12]], r"line 2: the spacing after axle 2 \(characters 66 to 70\)"),
        ([MON[0], MON[0].replace(" 3 2", "30 2")], "line 2: '30 22020.*' is no day"),
        ([archived(1, 7, "1"), archived(2, 8, "1")], "more than one site; set `site` to one of 7, 8"),
        ([archived(1, 7, "1"), archived(2, 7, "1,x")], "line 2: the raw signature"),
        ([archived(1, 7, "1"), "3\t7"], "line 2: the record has 2 fields"),
        (["id,t,weight_1", "a,1,4.2"], "the median weight is 4.2 kg.*units"),
        (["id,t,speed", "a,1,88"], "the median speed is 88 m/s.*units"),
        (["id,t,length", "a,1,12", "b,2,-1"], "line 3: column 'length': -1.0 is negative"),
        (["id,t", "a,1", "a,2"], "line 3: column 'id': 'a' is used twice"),
        (["id,t", "a,1", "Total,1"], "line 3: column 'id': 'Total' is a spreadsheet's sum"),
        (["id,t,weight_1,weight_3", "a,1,4000,4000"], "'weight_2' is missing"),
        (["id,t,signature_1,signature_2", "a,1,,2"], "line 2: column 'signature_1': the cell is blank"),
    ],
)
def test_faults_are_named(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, lines)


def test_real_mon_weights_sum_to_the_records_gross_weight(shared):
    path = shared / "samples" / "wim-mon" / "garage_1000.txt"
    gross = [int(line[30:36]) for line in path.read_text().splitlines()]
    station = read_station("north", StationSource(path=path))
    np.testing.assert_allclose(np.nansum(station.measured["weight"], axis=1), gross, atol=2)


def test_real_signatures(shared):
    path = shared / "samples" / "loop-signatures" / "signaturearchive_1.tsv"
    sites = {line.split("\t")[1] for line in path.read_text().splitlines()}
    stations = [read_station("north", StationSource(path=path, site=site)) for site in sites]
    peaks = np.concatenate([station.measured["signature"].max(axis=1) for station in stations])
    assert len(peaks) == 180 and np.sum(peaks == 1) >= 175  # a few hold only noise
