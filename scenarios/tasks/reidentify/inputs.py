"""The inputs of `reidentify`: their keys, and reading them into one survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from estimation.errors import UnusableDataError, apart
from estimation.reidentify.records import Link, Sightings, TrafficSurvey, VehiclePairs
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.errors import InputError, suggest
from scenarios.readers.stations import Station, StationSource, read_station
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.reidentify.pairs import PAIR_COLUMNS, read_pairs


class LinkEntry(Settings):
    """A road from one station to another."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    upstream: str = Field(alias="from")
    """The station that vehicles pass first."""
    downstream: str = Field(alias="to")
    """The station that they pass next."""
    distance: Annotated[float, Quantity("m", "Length of the road between them.")]
    speed_limit: Annotated[float, Quantity("m/s", "Its speed limit, such as `65 mph`.", 1, 50)]
    path_flow: Annotated[float, Quantity("", "Its trips in another source, such as GPS; for `swbm`.")] | None = None


class ReidentifyInputs(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    stations: dict[str, StationSource]
    """By name: t, and any of id, lane, length, speed, duration, body, gross_weight, axles, weight_1.., spacing_1.. and
    signature_1.."""
    links: list[LinkEntry] = Field(min_length=1)
    """The roads between the stations."""
    known: TableSource | None = None
    """Confirmed pairs: upstream, downstream, perhaps from and to. A blank upstream says that there is no partner."""
    confusion: TableSource | None = None
    """The body classifier's errors: body, named, share."""
    body_accuracy: Annotated[float, Quantity("", "Share of bodies named rightly, by default.", None, 1)] = 0.8
    interval: Annotated[float, Quantity("s", "Travel times are averaged over this long.", 1)] = 300.0

    @field_validator("links")
    @classmethod
    def _join_stations(cls, links: list[LinkEntry], info: ValidationInfo) -> list[LinkEntry]:
        ends = [(link.upstream, link.downstream) for link in links]
        for number, (upstream, downstream) in enumerate(ends):
            for name in (upstream, downstream):
                if "stations" in info.data and name not in info.data["stations"]:
                    raise ValueError(f"there is no station '{name}'; {suggest(name, info.data['stations'])}")
            if upstream == downstream:
                raise ValueError(f"a link leads from '{upstream}' to itself; name two stations")
            if (upstream, downstream) in ends[:number]:
                raise ValueError(f"the link from '{upstream}' to '{downstream}' is given twice; keep the quicker one")
        if len({link.path_flow is None for link in links}) > 1:
            raise ValueError("only some links have a `path_flow`; give it for all or for none")
        return links


@dataclass(frozen=True)
class Traffic(TrafficSurvey):
    """A survey, with what the methods need not know."""

    interval: float


def read_traffic(inputs: ReidentifyInputs) -> Traffic:
    stations, names = [read_station(name, source) for name, source in inputs.stations.items()], list(inputs.stations)
    frames = [station.table.frame.reindex(columns=["id", "t", "lane", "body"]) for station in stations]
    frame = pd.concat(frames, keys=range(len(frames))).astype({"lane": "string", "body": "string"})
    number = frame.index.get_level_values(0).to_numpy(np.intp)
    lane, lanes = pd.MultiIndex.from_arrays([number, frame["lane"].fillna("")]).factorize(sort=True)
    body, bodies = pd.factorize(frame["body"], sort=True)
    single = {name: _stack_stations(stations, name, 1)[:, 0] for name in ("length", "speed", "duration", "loop")}
    seen = Sightings(
        frame["id"].to_numpy(object),
        number,
        frame["t"].to_numpy(float),
        lane,
        body,
        **single,
        weights=_stack_stations(stations, "weight"),
        spacings=_stack_stations(stations, "spacing"),
        signature=_stack_stations(stations, "signature"),
        stated_weight=_stack_stations(stations, "gross_weight", 1)[:, 0],
        stated_axles=_stack_stations(stations, "axles", 1)[:, 0],
    )
    links = [
        Link(names.index(link.upstream), names.index(link.downstream), link.distance, link.speed_limit, link.path_flow)
        for link in inputs.links
    ]
    for link in links:
        _require_one_clock(seen, link, names)
    known_table = read_table(inputs.known, PAIR_COLUMNS) if inputs.known else None
    known = VehiclePairs.none() if known_table is None else read_pairs(known_table, seen, names, links)
    confusion = _confusion_matrix(inputs.confusion, list(bodies), inputs.body_accuracy)
    return Traffic(names, list(lanes), list(bodies), seen, links, known, confusion, inputs.interval)


def _stack_stations(stations: Sequence[Station], quantity: str, least: int = 0) -> Array:
    parts = [station.measured[quantity] for station in stations]
    width = max(least, *(part.shape[1] for part in parts))
    return np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=np.nan) for part in parts])


def _require_one_clock(seen: Sightings, link: Link, names: Sequence[str]) -> None:
    first, second = seen.t[seen.at(link.upstream)], seen.t[seen.at(link.downstream)]
    if second[-1] <= first[0] or second[0] > first[-1] + 10 * link.free_flow_time:
        raise UnusableDataError(apart(f"'{names[link.upstream]}'", first, f"'{names[link.downstream]}'", second))


def _confusion_matrix(source: TableSource | None, bodies: Sequence[str], accuracy: float) -> Array:
    """What a row of the table leaves over is spread evenly on the names that it does not list."""
    count, place = len(bodies), {name: number for number, name in enumerate(bodies)}
    rates = np.where(np.eye(count), accuracy, np.nan)
    if source:
        if not bodies:
            raise InputError("no station has a `body` column; add it, or remove `confusion`", source.path)
        for (body, named), share in _listed_rates(source, place).items():
            rates[place[body], place[named]] = share
    unlisted = np.isnan(rates)
    rest = np.maximum(1 - np.nansum(rates, axis=1, keepdims=True), 0) / np.maximum(unlisted.sum(1, keepdims=True), 1)
    return np.where(unlisted, rest, rates)


def _listed_rates(source: TableSource, bodies: Mapping[str, int]) -> dict[tuple[str, str], float]:
    table = read_table(source, [Column("body", text=True), Column("named", text=True), Column("share", "")])
    share = table.array("share")
    outside = (share < 0) | (share > 1)
    table.refuse(outside, "share", "{cell} is not from 0 to 1; for percent, set `units: {share: '%'}`")
    table.refuse(table.frame.duplicated(["body", "named"]).to_numpy(), "named", "'{cell}' is listed twice; keep one")
    met = table.frame[["body", "named"]].isin(list(bodies)).all(axis=1).to_numpy()
    rows = table.where(met, "on body classes that no station saw").frame
    return dict(zip(zip(rows["body"], rows["named"], strict=True), rows["share"], strict=True))
