"""Heights above the ellipsoid and above the geoid, which differ by up to 106 m, and must not be mixed."""

from dataclasses import replace

import numpy as np

from estimation import progress
from factors.core.geometry import Array
from scenarios.readers.columns import Table

SEA_LEVEL = "alt_msl"  # the column of heights above the geoid; `alt` has those above the ellipsoid
_WIDEST_SEPARATION = 110.0  # m


def on_one_datum(table: Table) -> Table:
    """With all heights in `alt`: above the ellipsoid if any row allows, and else above the geoid, with a warning."""
    if SEA_LEVEL not in table.frame:
        return table
    name, frame = table.path.name, table.frame.drop(columns=SEA_LEVEL)
    sea, alt = table.array(SEA_LEVEL), frame.reindex(columns=["alt"])["alt"].to_numpy(float)
    both, lacking = np.isfinite(alt - sea), np.isfinite(sea) & np.isnan(alt)
    if np.isfinite(sea).any() and (np.isnan(alt) | (alt == sea)).all():
        unknown = "the log does not say how far that is from the ellipsoid"
        progress.warn(f"{name}: the heights are above sea level (the geoid), and {unknown}; they are used as they are")
        return replace(table, frame=frame.assign(alt=sea), geoid=True)
    if lacking.any():
        rows = np.arange(len(sea))
        separation = np.interp(rows, rows[both], (alt - sea)[both]) if both.any() else np.nan
        fate = "were put above the ellipsoid with their neighbours' separation" if both.any() else "are not used"
        progress.warn(f"{name}: {lacking.sum()} of {len(sea)} heights are above sea level (the geoid) only, and {fate}")
        alt = np.where(lacking, sea + separation, alt)
    return replace(table, frame=frame.assign(alt=alt))


def on_datum_of(t: Array, geodetic: Array, fix_t: Array, fix_alt: Array, name: str) -> Array:
    """A reference's lat, lon, alt, when one of it and the fixes is above the geoid and the other above the ellipsoid.

    No model of the geoid is at hand, so the median difference stands for the separation.
    """
    shared = (fix_t >= t[0]) & (fix_t <= t[-1])
    separation = np.median(fix_alt[shared] - np.interp(fix_t[shared], t, geodetic[:, 2])) if shared.any() else np.inf
    cause = f"{name}: of its heights and the fixes', one is above sea level (the geoid) and one above the ellipsoid"
    if abs(separation) > _WIDEST_SEPARATION:
        progress.warn(f"{cause}, so the vertical errors include their separation")
        return geodetic
    progress.warn(f"{cause}; they were moved by {separation:+.2f} m, so the vertical errors leave out a constant one")
    return geodetic + np.array([0, 0, separation])
