"""Where sensors go. Each link has a binary `sensor`, and each OD pair and route a binary `captured`.

Costs are in units of flow. Clauses tie `captured` to the sensors; they define the word, and are no family.
"""

import numpy as np

from factors.core.declaration import Choice, Column, factor
from factors.core.geometry import Array


@factor
def od_capture(captured: Choice, flow: Column) -> Array:
    """An OD pair earns its flow when the first and the last road of every one of its routes carry a sensor.

    cost = −`weights.od` · flow · captured
    """
    return -flow * captured


@factor
def route_capture(captured: Choice, flow: Column) -> Array:
    """A route earns its flow when the set of its sensors is not empty and differs from every other route's.

    cost = −`weights.route` · flow · captured
    """
    return -flow * captured


@factor
def sensor_budget(count: Choice, budget: Column) -> Array:
    """There are no more new sensors than the budget. The rule is hard, and takes no `weight`."""
    return np.where(count > budget, np.inf, 0.0)


@factor
def fixed_sites(sensor: Choice, existing: Column, forbidden: Column) -> Array:
    """An existing sensor stays, and a forbidden link gets none. The rule is hard, and takes no `weight`."""
    return np.where(np.where(sensor, forbidden, existing), np.inf, 0.0)
