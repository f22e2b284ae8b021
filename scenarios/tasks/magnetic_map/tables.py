"""What mapping and locating found, as the tables that users get."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from estimation.geodesy import Origin
from estimation.magnetic_map.records.fleet import FleetEstimate, MatchList, Stretch
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.track import RATE
from estimation.trajectory import Trajectory


def trajectory_table(estimate: FleetEstimate) -> pd.DataFrame:
    paths = [_path_table(name, path, estimate) for name, path in estimate.paths.items()]
    if not paths:
        return pd.DataFrame(columns=["drive", "t", *"xyz", "floor"])
    table = pd.concat(paths, ignore_index=True)
    return table.astype({"floor": "Int64" if table["floor"].isna().any() else int})


def drives_table(estimate: FleetEstimate, unreadable: Mapping[str, str]) -> pd.DataFrame:
    """`placed` is whether a log has a place in this map; `site` names the first map that has one for it."""
    rows: dict[str, tuple[bool, float, str, int | None]]
    rows = {name: (False, np.nan, reason, None) for name, reason in {**unreadable, **estimate.left_out}.items()}
    for number, site in reversed(list(enumerate(estimate.sites))):
        reason = f"it is in another car park: see sites/{number}" if number else ""
        rows |= {visit.drive: (not number, visit.misfit, reason, number) for visit in site.visits}
    records = [(name, *rows[name]) for name in sorted(rows)]
    return pd.DataFrame(records, columns=["drive", "placed", "misfit", "reason", "site"]).astype({"site": "Int64"})


def stretches_table(estimate: FleetEstimate) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, estimate.stretches), columns=list(Stretch.__dataclass_fields__))


def floors_table(floors: Floors) -> pd.DataFrame:
    shape = len(floors.real), 2
    centre, slope = (np.broadcast_to(rows, shape)[floors.real] for rows in (floors.centre, floors.slope))
    values = np.column_stack([centre, floors.heights[floors.real], slope])
    table = pd.DataFrame(values, columns=[*"xyz", "slope_x", "slope_y"])
    table.insert(0, "floor", list(floors.by_number))
    return table


def matches_table(matches: MatchList) -> pd.DataFrame:
    names = np.array(matches.drives, dtype=object)
    first = {"drive": names[matches.first], "t": matches.first_t}
    second = {"other_drive": names[matches.second], "other_t": matches.second_t}
    verdict = {"correlation": matches.score, "kept": matches.kept, "opposed": matches.opposed}
    return pd.DataFrame(first | second | verdict)


def _path_table(name: str, path: Trajectory, estimate: FleetEstimate) -> pd.DataFrame:
    site = estimate.site
    columns = {"drive": name, "t": path.t, **dict(zip("xyz", path.position.T, strict=True))}
    columns["floor"] = np.where(estimate.indoors(name, 1 / RATE), site.field.floors.number(path.position), np.nan)
    if path.covariance is not None:
        columns |= {f"sigma_{axis}": np.sqrt(path.covariance[:, at, at]) for at, axis in enumerate("xyz")}
    if site.origin:
        columns |= dict(zip(("lat", "lon", "alt"), Origin(*site.origin).to_geodetic(path.position).T, strict=True))
    return pd.DataFrame(columns)
