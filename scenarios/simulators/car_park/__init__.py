"""Underground car parks whose steel bends the Earth's field, and phone logs of drives between their gates and bays."""

from scenarios.simulators.car_park.files import write_drives
from scenarios.simulators.car_park.logs import simulated_logs
from scenarios.simulators.car_park.settings import CarParkSimulation
from scenarios.simulators.car_park.site import CarPark

__all__ = ["CarPark", "CarParkSimulation", "simulated_logs", "write_drives"]
