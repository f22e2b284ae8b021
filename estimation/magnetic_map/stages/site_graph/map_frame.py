"""The gauge: a map's frame is a stored map's, that of the user's known positions, or the globe's; or else to north."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimation import progress
from estimation.geodesy import Origin
from estimation.graph import Problem, SolverSettings, solve
from estimation.magnetic_map.options import MapOptions
from estimation.magnetic_map.records.fleet import Fleet, KnownPositions, LogLocation
from estimation.magnetic_map.records.site_map import North
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.mean_field import compass_north
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.method import Recipe
from estimation.numerics.columns import groups
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices, rotate, rotation_of
from factors.core.manifolds import SCALAR
from factors.magnetic_map import anchors, site

_SOLVER = SolverSettings(max_iterations=10, tolerance=1e-3)
_FIX_PERIOD, _MIN_FIXES = 3.0, 3  # s between the fixes that are used, and how many tie a map to the globe
_USUAL_SIGMA, _MAX_SIGMA = 5.0, 20.0  # m: of a fix that states none, and of the worst that is used
_NO_HEIGHT_SIGMA = 1000.0  # m: of a known position's height, if it states none
_MIN_BASELINE = 10.0  # sigmas between known positions, for them to give a direction


@dataclass(frozen=True)
class MapFrame:
    """`origin` ties it to the globe. `earth_field` is known wherever the place is, even roughly, in µT.

    `known` has the known positions in this frame, and `locations` each log's fixes.
    """

    north: North
    origin: Origin | None = None
    earth_field: Array | None = None
    known: KnownPositions | None = None
    locations: Mapping[str, LogLocation] = field(default_factory=dict)
    stored: bool = False

    @classmethod
    def choose(cls, states: DriveStates, fleet: Fleet, recipe: Recipe[MapOptions]) -> "MapFrame":
        names = (track.name for track in states.reckoned)
        logs = {name: fleet.locations[name] for name in names if name in fleet.locations}
        earth = np.median([log.earth_field for log in logs.values()], axis=0) if logs else None
        known = fleet.known if anchors.known_position.name in recipe.terms else None
        known = known[states.drive_at(known.drive, known.t) >= 0] if known else None
        if fleet.site:
            origin = Origin(*fleet.site.origin) if fleet.site.origin else None
            return cls(fleet.site.north, origin, earth, _to_local(known, origin, fleet), logs, stored=True)
        if known and not fleet.known_on_globe:
            return cls("user", None, earth, known, logs)
        if known:
            origin, earth = Origin.amid(known.position), fleet.known_field if earth is None else earth
            return cls("true", origin, earth, _to_local(known, origin, fleet), logs)
        gates = [track.georeference.origin for track in states.reckoned if track.georeference]
        gates = gates if anchors.street_tie.name in recipe.terms else []
        if not gates and site.entrance_fix.name in recipe.terms:
            fixes = _fixes(states.reckoned, logs)
            gates = [Origin(*place) for place in fixes[2].tolist()] if len(fixes[0]) >= _MIN_FIXES else []
        origin = Origin.amid(np.array([[gate.lat, gate.lon, gate.alt] for gate in gates])) if gates else None
        return cls("magnetic" if earth is None else "true", origin, earth, None, logs)

    @property
    def declination(self) -> float:
        """Of the Earth's field from the y axis, clockwise; in a user's frame, that is not known."""
        return 0.0 if self.earth_field is None or self.north != "true" else float(np.arctan2(*self.earth_field[:2]))

    def align(self, states: DriveStates, recipe: Recipe[MapOptions]) -> DriveStates:
        """Turn and shift the whole site into this frame."""
        if self.stored:
            return states
        compass = compass_north(states.tracks()) if site.field_north.name in recipe.terms else 0.0
        start = np.array([compass - self.declination, 0, 0, 0])
        point, position, sigma = self._control_points(states, recipe)
        if not len(point):
            return states.moved(start)
        source, target = (rows[:, :2] @ [1, 1j] for rows in (point, position))
        weight = sigma[:, 0] ** -2
        source, target = (rows - np.average(rows, weights=weight) for rows in (source, target))
        if self.north == "user" and np.sum(weight * np.abs(source) ** 2) > _MIN_BASELINE**2 / 2:
            start[0] = np.angle(np.vdot(source, weight * target))
        elif self.north == "user":
            cause = "the known positions lie too close together to give a direction"
            progress.warn(f"{cause}, so y is taken as magnetic north")
        start[1:] = np.median(position - site.transform(start[None], point)[0], axis=0)
        problem = recipe.problem()
        placement = problem.variables("placement", site.PLACEMENT, start)
        problem.add(site.entrance_fix, placement=placement, point=point, position=position, sigma=sigma)
        problem.add(site.map_north, placement=placement, declination=-start[0])
        if self.origin and len(drive := _georeferenced(states)):
            by_fixes, gate = self._street_ties(states, drive)
            pairs = zip(by_fixes, states.placement[drive], strict=True)
            whole = [site.compose(one, site.inverse(own)) for one, own in pairs]
            gate = site.transform(states.placement[drive], gate)[0]
            problem.add(anchors.street_tie, placement=placement, by_fixes=whole, gate=gate)
        if not problem.batches:
            return states.moved(start)
        return states.moved(solve(problem, _SOLVER, {anchors.street_tie.name: 30})["placement"][0])

    def add_anchors(self, problem: Problem, states: DriveStates) -> bool:
        """The factors that hold the site in this frame. Returns whether they settle its place and its direction."""
        anchored = False
        if self.origin and problem.uses(anchors.street_tie) and len(drive := _georeferenced(states)):
            by_fixes, gate = self._street_ties(states, drive)
            problem.add(anchors.street_tie, placement=problem["placement"][drive], by_fixes=by_fixes, gate=gate)
            anchored = True
        drive, known = self.known_rows(states)
        if known:
            lever = problem.variables("survey_lever", SCALAR, 0.0)
            problem.add(anchors.survey_lever, survey_lever=lever)
            if not problem.uses(anchors.survey_lever):
                problem.hold(lever)
            problem.add(
                anchors.known_position,
                known.t,
                placement=problem["placement"][drive],
                shape=problem["shape"][drive],
                survey_lever=lever,
                forward=_forward(states.reckoned, drive, known.t),
                position=self._with_heights(states, drive, known),
                sigma=_sigmas(known),
                **states.points(drive, known.t),
            )
        return anchored or bool(known)

    def known_rows(self, states: DriveStates) -> tuple[Indices, KnownPositions | None]:
        """The known positions that fall in these drives, and the drive of each."""
        if self.known is None:
            return np.empty(0, dtype=np.intp), None
        drive = states.drive_at(self.known.drive, self.known.t)
        return drive[drive >= 0], self.known[drive >= 0]

    def _with_heights(self, states: DriveStates, drive: Indices, known: KnownPositions) -> Array:
        """A position without a height gets the drive's own."""
        height = np.where(np.isnan(known.sigma[:, 1]), states.positions(drive, known.t)[:, 2], known.position[:, 2])
        return np.column_stack([known.position[:, :2], height])

    def _control_points(self, states: DriveStates, recipe: Recipe[MapOptions]) -> tuple[Array, Array, Array]:
        """Points of the site, where they belong in this frame, and how surely."""
        drive, known = self.known_rows(states)
        if known:
            point, stated = states.positions(drive, known.t), np.isfinite(known.sigma[:, 1])
            position = self._with_heights(states, drive, known)
            position[~stated, 2] += np.median((position - point)[stated, 2]) if stated.any() else 0.0
            return point, position, np.hypot(_sigmas(known), 1.0)  # the site is not yet fitted to them
        if self.origin is None:
            return np.empty((0, 3)), np.empty((0, 3)), np.empty((0, 3))
        if anchors.street_tie.name in recipe.terms and len(drive := _georeferenced(states)):
            by_fixes, gate = self._street_ties(states, drive)
            point, position = site.transform(states.placement[drive], gate)[0], site.transform(by_fixes, gate)[0]
            return point, position, np.full_like(point, _MAX_SIGMA)
        drive, t, places, sigma = _fixes(states.reckoned, self.locations)
        return states.positions(drive, t), self.origin.to_world(places), sigma

    def _street_ties(self, states: DriveStates, drive: Indices) -> tuple[Array, Array]:
        """Each drive's placement in this frame by its own fixes, and the gate on its reckoned path."""
        assert self.origin is not None
        by_fixes, gates = [], []
        for track in (states.reckoned[number] for number in drive):
            assert track.georeference is not None
            on_globe = track.georeference.origin.to_geodetic(np.array([[0, 0, 0], [0, 100.0, 0]]))
            here, north_of = self.origin.to_world(on_globe)
            between = np.array([-np.arctan2(*(north_of - here)[:2]), *here])
            by_fixes.append(site.compose(between, track.georeference.placement))
            from_street = track.inside[0] - track.t[0] > track.t[-1] - track.inside[1]
            gates.append(track.positions(np.array([track.inside[0 if from_street else 1]]))[0])
        return np.array(by_fixes), np.array(gates)


def _georeferenced(states: DriveStates) -> Indices:
    return np.flatnonzero([track.georeference is not None for track in states.reckoned])


def _to_local(known: KnownPositions | None, origin: Origin | None, fleet: Fleet) -> KnownPositions | None:
    if not known or not fleet.known_on_globe:
        return known
    if origin is None:
        progress.warn("the known positions are not used: they are on the globe, and the stored map is not tied to it")
        return None
    return KnownPositions(known.drive, known.t, origin.to_world(known.position), known.sigma)


def _sigmas(known: KnownPositions) -> Array:
    return np.nan_to_num(known.sigma[:, [0, 0, 1]], nan=_NO_HEIGHT_SIGMA)


def _forward(tracks: Sequence[VisitTrack], drive: Indices, t: Array) -> Array:
    forward = np.empty((len(t), 3))
    for number, rows in groups(drive):
        track = tracks[number]
        forward[rows] = interpolate(t[rows], track.t, rotate(rotation_of(track.pose), track.forward))
    return forward


def _fixes(tracks: Sequence[VisitTrack], logs: Mapping[str, LogLocation]) -> tuple[Indices, Array, Array, Array]:
    """Good fixes during the drives, some seconds apart: their drive, time, geodetic position and sigmas."""
    found = [(np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, 3)), np.empty((0, 3)))]
    for number, track in enumerate(tracks):
        if (log := logs.get(track.name)) and (fixes := log.fixes) is not None:
            fresh = np.diff(fixes.position[:, :2], axis=0, prepend=np.inf).any(axis=1)  # under a roof, a phone repeats
            good = fixes.sigmas(_USUAL_SIGMA)[:, 0] <= _MAX_SIGMA
            fixes = fixes[fresh & good & (fixes.t >= track.t[0]) & (fixes.t <= track.t[-1])]
            fixes = fixes[np.diff(fixes.t // _FIX_PERIOD, prepend=-np.inf) > 0]
            place = log.origin.to_geodetic(fixes.position)
            found.append((np.full(len(fixes), number), fixes.t, place, fixes.sigmas(_USUAL_SIGMA)))
    drive, t, place, sigma = map(np.concatenate, zip(*found, strict=True))
    return drive, t, place, sigma
