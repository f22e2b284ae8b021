"""What a message says to do works, and the stated limits are the real ones."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from scenarios.readers import text
from tests.scenarios.readers import exports as made
from tests.scenarios.readers.reading import advice, fix_frame, imu_frame, read, refusal, saved

ACCEL = ["ax", "ay", "az"]


def scaled(frame, names, factor):
    return frame.assign(**{name: frame[name] * factor for name in names})


@pytest.mark.parametrize(
    "spoil",
    [
        lambda imu: scaled(imu, ["t"], 1e3),
        lambda imu: scaled(imu, ["t"], 1e9),
        lambda imu: scaled(imu.eval("t = t + 9000"), ["t"], 1e6),
        lambda imu: scaled(imu.eval("t = t + 1.7e9"), ["t"], 1e3),
        lambda imu: scaled(imu, ACCEL, 1 / 9.80665),
        lambda imu: scaled(imu, ACCEL, 16384 / 9.80665),
        lambda imu: scaled(imu, ["gx", "gy", "gz"], 180 / np.pi),
        lambda imu: imu.rename(columns={"ax": "ax (counts)"}),
        lambda imu: pd.concat([imu, 2 * imu[["gz"]]], axis=1),
    ],
)
def test_following_the_advice_gives_the_log(tmp_path, spoil):
    path = saved(spoil(imu_frame()), tmp_path)
    imu = read(path, "imu", **advice(refusal(path, "imu")))[0].imu
    np.testing.assert_allclose(imu.t - imu.t[0], made.T - made.T[0], atol=1e-5)
    np.testing.assert_allclose(np.hstack([imu.accel, imu.gyro]), np.hstack([made.ACCEL, made.GYRO]), rtol=0.01)


def test_increments_at_ten_hertz_could_be_g_and_both_are_offered(tmp_path):
    frame = imu_frame(5 * made.T)
    path = saved(scaled(frame, frame.columns[1:], 0.1), tmp_path)
    np.testing.assert_allclose(read(path, **advice(refusal(path), 1))[0].imu.gyro, made.GYRO, atol=1e-6)


@pytest.mark.parametrize(
    "frame",
    [
        imu_frame(pd.date_range("2024-01-01", periods=30, freq="s", tz="UTC")),
        imu_frame(1.7e9 + np.arange(30)),
        imu_frame(1000 * np.arange(30)).rename(columns={"t": "t (ms)"}),
        scaled(imu_frame(), ACCEL, 0).assign(ax=np.sin(40 * made.T)),
    ],
)
def test_no_key_is_advised_where_none_would_help(tmp_path, frame):
    assert "`units" not in refusal(saved(frame, tmp_path), "imu")


@pytest.mark.parametrize(("old", "new"), [(",x", ",y"), (",x", ",east")])
def test_no_key_is_advised_for_an_export_which_takes_none(tmp_path, old, new):
    file = made.sensor_logger(tmp_path) / "Gyroscope.csv"
    file.write_text(file.read_text().replace(old, new, 1))
    assert refusal(tmp_path).endswith("export it again, as the device wrote it")


@pytest.mark.parametrize("width", [9000, 20_000, 20_001])
@pytest.mark.slow
def test_the_limit_on_columns(tmp_path, width):
    fixes = fix_frame(made.FIX_T)
    spare = pd.DataFrame(0.123456789, fixes.index, [f"a_long_name_{number}" for number in range(width - 4)])
    path = saved(pd.concat([spare, fixes], axis=1), tmp_path)
    if width > 20_000:
        assert "20,001 columns are more than the limit of 20,000" in refusal(path)
    else:
        assert read(path)[0].fixes.t.tolist() == made.FIX_T.tolist()


@pytest.mark.parametrize(
    "title", ["# a note", "Serial number,17", "Logged at 12:00, by the van's unit", "2024-01-01 up"]
)
@pytest.mark.parametrize("above", [99, 100, 500])
def test_the_limit_on_lines_above_the_header(tmp_path, title, above):
    path = saved(fix_frame(made.FIX_T), tmp_path)
    path.write_text(f"{title}\n" * above + path.read_text())
    if above > 99:
        assert f"line {above + 1}: the table starts here, and more than the limit of 99 lines" in refusal(path)
    else:
        assert len(read(path)[0].fixes) == 4


def test_gzipped_members_count_towards_their_archives_limit(tmp_path, monkeypatch):
    files = list(made.sensor_logger(tmp_path).glob("*.csv"))
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        for file in files:
            archive.writestr(
                f"{file.name}.gz", gzip.compress(file.read_bytes() + b"\n" * 400_000 * (file.stat().st_size > 0))
            )
    assert len(read(tmp_path / "log.zip")[0].imu.t) == 151
    monkeypatch.setattr(text, "MAX_BYTES", 10**6)
    assert "log.zip: holds more than the limit" in refusal(tmp_path / "log.zip")
