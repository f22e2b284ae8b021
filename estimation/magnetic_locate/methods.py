"""The methods of the `magnetic-locate` task."""

from estimation.graph import Term
from estimation.magnetic_locate import baselines, online, pipeline
from estimation.magnetic_locate.options import LocateOptions, SequenceOptions
from estimation.magnetic_map import methods as mapping
from estimation.method import Method
from factors.magnetic_map import field_map

_DRIVE_TERMS = (*mapping.VEHICLE_TERMS, *mapping.AIDING_TERMS, *mapping.COMPASS_TERMS, mapping.START_TERM)
_MAP_TERMS = tuple(map(Term.of, (field_map.magnetic_field, field_map.iron, field_map.iron_drift, field_map.map_height)))

LOCATE_METHODS = (
    Method(
        "graph",
        "Matching finds the drive; map factors on its own graph then place it.",
        pipeline.locate,
        [*_DRIVE_TERMS, *mapping.RIGID_TERMS, *mapping.CLOSURE_TERMS, *_MAP_TERMS],
        LocateOptions(),
        solves_graph=True,
        solver=mapping.BRIEF_SOLVE,
        online=online.replay,
    ),
    Method(
        "paper",
        "The car-park paper's positioning: the last 25 m of the field, matched by brute force.",
        baselines.match_sequences,
        mapping.VEHICLE_TERMS,
        SequenceOptions(),
    ),
)
