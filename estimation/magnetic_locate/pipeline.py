"""The default method: each drive is located alone, in a map that stays fixed. The stages, with their modules:

1. Dead-reckon each visit (`magnetic_map/stages/front_end`).
2. Global localisation: match its field against the mapped drives (`magnetic_map/stages/global_localisation`).
3. Add the map's factors to the visit's own graph, solve it, and test the misfit (`locator`).
"""

from estimation import progress
from estimation.magnetic_locate.options import LocateOptions
from estimation.magnetic_locate.stages.locator import Locator
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, LeftOut, PlacedVisit
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.screening import assign_fates
from estimation.method import Recipe


def locate(fleet: Fleet, recipe: Recipe[LocateOptions]) -> FleetEstimate:
    assert fleet.site is not None
    with progress.step("dead reckoning"):
        drives, left_out, stretches = dead_reckoning.for_each_log(dead_reckoning.reckon, fleet.recordings, recipe)
    visits, refused, solution = [], {}, None
    with progress.step("locating"):
        locator = Locator(fleet.site, recipe)
        for number, drive in enumerate(drives):
            progress.note(f"{number + 1} of {len(drives)}")
            if isinstance(found := locator.locate(drive), LeftOut):
                refused[number] = found.reason
            else:
                visits.append(PlacedVisit.of(found.track, found.covariance(fleet.site), found.misfit))
                solution = found.solution
    estimate = FleetEstimate(visits, {}, fleet.site, solution=solution)
    return assign_fates(estimate, stretches, [drive.track for drive in drives], refused, left_out, "located")
