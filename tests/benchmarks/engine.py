"""The cost of one solver step on an IMU and non-holonomic graph: python -m tests.benchmarks.engine"""

import gtsam
import numpy as np
from threadpoolctl import threadpool_limits

from estimation.dead_reckoning import vehicle_graph
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.records import Gravity, Imu
from estimation.graph import Problem, Term
from estimation.graph.solver import LevenbergMarquardt
from factors.core.geometry import STANDARD_GRAVITY, about_up, poses
from factors.general import priors
from factors.navigation import inertial, nhc
from tests.benchmarks.measure import cpu_seconds

SPEED, RATE = 8.0, 0.1
FAMILIES = (inertial.imu, inertial.bias_prior, nhc.nhc, nhc.mounting, nhc.lever_arm, nhc.suspension)


def circle(keyframes):
    """The drive task's own factors on a circle. A prior on the pose stands in for a fix every 10 s."""
    rng, t = np.random.default_rng(0), np.arange(keyframes * 10 - 9) * 0.05
    force = rng.normal([0, SPEED * RATE, STANDARD_GRAVITY], 0.05, (len(t), 3))
    intervals = preintegrate(clean_imu(Imu(t, force, rng.normal([0, 0, RATE], 0.002, (len(t), 3)))), 0.5)
    rotation = about_up(RATE * intervals.t)
    guess = InitialGuess(
        poses(rotation, -SPEED / RATE * rotation[:, :, 1]), SPEED * rotation[:, :, 0], np.zeros(6), np.eye(3)
    )
    terms = [*map(Term.of, FAMILIES), Term.of(inertial.bias_walk), Term.of(priors.start, distance=1)]
    problem = Problem({term.name: term for term in terms})
    vehicle_graph.add_inertial(problem, intervals, guess, Gravity())
    vehicle_graph.add_nhc(problem, intervals, guess, Gravity(), vehicle_graph.VehicleOptions())
    problem.add(priors.start, pose=problem["pose"][::20], rotation=rotation[::20], position=guess.pose[::20, :3, 3])
    return problem


def our_step(problem):
    stepper = LevenbergMarquardt(problem)
    start, cost = stepper.point, stepper.cost

    def step():
        stepper.point, stepper.cost = start, cost
        stepper.step()

    return cpu_seconds(step, 3)


def native_twin(graph, values):
    """Each Python factor replaced by a C++ one with the same variables and rows, linearised at these values."""
    twin = gtsam.NonlinearFactorGraph()
    for factor in map(graph.at, range(graph.size())):
        python = isinstance(factor, gtsam.CustomFactor)
        twin.add(gtsam.LinearContainerFactor(factor.linearize(values), values) if python else factor)
    return twin


def gtsam_step(graph, values, repeats, ordering=None):
    parameters = gtsam.LevenbergMarquardtParams()
    if ordering:
        parameters.setOrdering(ordering)
    optimizers = [gtsam.LevenbergMarquardtOptimizer(graph, values, parameters) for _ in range(repeats)]
    return cpu_seconds(lambda: optimizers.pop().iterate(), repeats)


def bare_step(graph, values, ordering):
    return cpu_seconds(lambda: graph.error(values.retract(graph.linearize(values).optimize(ordering))), 3)


def main():
    problem = circle(18_000)
    values = problem.values(problem.initial)
    twin, ordering = native_twin(problem.graph(), values), LevenbergMarquardt(problem).eliminator.ordering
    peers = {
        "our ordering, GTSAM's optimiser": lambda: gtsam_step(twin, values, 3, ordering),
        "our ordering, undamped by hand (target at most 1.1)": lambda: bare_step(twin, values, ordering),
        "GTSAM's own ordering, its optimiser": lambda: gtsam_step(twin, values, 3),
    }
    print("18,000 keyframes: our step over one with native factors alone; the median of three turns")
    for name, peer in peers.items():
        print(f"  {name}: {np.median([our_step(problem) / peer() for _ in range(3)]):.2f}", flush=True)
    problem = circle(6_000)
    ours, stock = our_step(problem), gtsam_step(problem.graph(), problem.values(problem.initial), 1)
    print(f"6,000 keyframes: our step {ours:.2f} s; the same factors in GTSAM's optimiser {stock:.1f} s")
    print(f"  ratio {stock / ours:.0f} (target at least 50)")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
