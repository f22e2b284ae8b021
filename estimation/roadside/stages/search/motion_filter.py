"""The kinematic part of a track's score: a multiple-model Kalman filter on position x, speed v and acceleration a.

The acceleration is a Gauss-Markov process, as in Singer's model, and the speed also takes a random walk. The motion
mode of a link scales the process noise Q by its roughness ρ. A detection measures the position z of its stud:

    x⁻ = F x,   P⁻ = F P Fᵀ + ρ Q,   ν = z − H x⁻,   S = H P⁻ Hᵀ + R,   K = P⁻ Hᵀ / S
    cost = ν² / 2S + ½ log 2πS − log v + the cost of the change of mode        (− log v makes it a density in time)

Braking shows only over several detections, so the best hypothesis for each mode survives, as in the Viterbi algorithm;
they are not mixed as in an IMM. Following `PARENT` back gives one Gaussian chain, of which this is the likelihood.
"""

from math import exp, log, pi, sqrt

from estimation.roadside.stages.search.state import INFEASIBLE, MODES, STOPPED, Model, Node, TrackState, kernel
from factors.roadside.road_motion import LEVELS

# A hypothesis's columns: mean, covariance, cost above the best one's, its parent's mode, and the factor on its R.
X, V, A, XX, XV, XA, VV, VA, AA, COST, PARENT, INFLATION = range(12)
MIN_SPEED = 1.0  # m/s
_BEAM_WIDTH = 9.0  # nats above the best hypothesis, beyond which one is pruned
_GATE = 40.0  # nats: a hypothesis fails the gate if half its NIS and its priors cost more
_HALF_LOG_2PI = 0.5 * log(2 * pi)


@kernel
def start_motion(state: TrackState, node: Node, model: Model) -> None:
    state.speed_share, state.link_speed, state.speed, state.mode = 1.0, node.lane_speed, node.lane_speed, STOPPED
    _reinitialise(state, node, node.lane_speed, model)
    for mode in range(MODES):
        state.modes[mode, COST] = 0.0 if mode == STOPPED else INFEASIBLE


@kernel
def predict_and_update(prior: TrackState, posterior: TrackState, node: Node, dt: float, model: Model) -> float:
    """Branch each hypothesis of `prior` into each mode, keep the best for each mode, and return the least cost."""
    old, new, distance = prior.modes, posterior.modes, node.position - prior.position
    link_speed = posterior.link_speed = _link_speed(prior, distance, dt, model)
    noise, normaliser = _measurement_variance(link_speed, node, model), _HALF_LOG_2PI - log(link_speed)
    decay = exp(-dt / model.memory)
    f_va = model.memory * (1 - decay)  # the entries of F by which the acceleration moves the speed and the position
    f_xa = model.memory * (dt - f_va)
    q_a, q_v = model.acceleration_variance * (1 - decay * decay), model.speed_noise * dt
    q_x = q_v * dt * dt / 3 + q_a * f_xa * f_xa

    best = INFEASIBLE
    for mode in range(MODES):
        new[mode, COST] = INFEASIBLE
    for parent in range(MODES):
        if old[parent, COST] > _BEAM_WIDTH:
            continue
        # Predict: F x and F P Fᵀ. The acceleration decays, and takes its noise, at the start of the link.
        x, v, a, xv, vv = old[parent, X], old[parent, V], decay * old[parent, A], old[parent, XV], old[parent, VV]
        xa, va, aa = decay * old[parent, XA], decay * old[parent, VA], decay * decay * old[parent, AA]
        x, v = x + v * dt + a * f_xa, v + a * f_va
        xx, xv, xa = old[parent, XX] + dt * (2 * xv + dt * vv), xv + dt * vv, xa + dt * va
        xx, xv = xx + f_xa * (2 * xa + f_xa * aa), xv + f_xa * va + f_va * (xa + f_xa * aa)
        vv, xa, va = vv + f_va * (2 * va + f_va * aa), xa + f_xa * aa, va + f_va * aa
        innovation = node.position - x
        for branch in range(LEVELS + 1):
            mode, is_outlier = branch % LEVELS, branch == LEVELS  # the last is cruising, with an outlying time stamp
            roughness, inflation = model.roughness[mode], model.outlier_inflation if is_outlier else 1.0
            p_xx, rough_q_a = xx + roughness * q_x, roughness * q_a
            variance = p_xx + inflation * noise  # S
            cost = old[parent, COST] + model.transition_costs[parent, mode] + is_outlier * model.outlier_cost
            cost += 0.5 * innovation * innovation / variance
            if cost > _GATE or (is_outlier and innovation * innovation < 2 * model.outlier_cost * (xx + noise)):
                continue
            cost += 0.5 * log(variance) + normaliser
            p_xv, p_xa = xv + roughness * q_v * dt / 2 + rough_q_a * f_xa * f_va, xa + rough_q_a * f_xa
            if cost >= new[mode, COST] or cost > best + _BEAM_WIDTH or v + p_xv * innovation / variance < -MIN_SPEED:
                continue
            # Update, with the Kalman gain k.
            k_x, k_v, k_a = p_xx / variance, p_xv / variance, p_xa / variance
            new[mode, X], new[mode, V], new[mode, A] = x + k_x * innovation, v + k_v * innovation, a + k_a * innovation
            new[mode, XX], new[mode, XV], new[mode, XA] = p_xx - k_x * p_xx, p_xv - k_x * p_xv, p_xa - k_x * p_xa
            new[mode, VV] = vv + roughness * q_v + rough_q_a * f_va * f_va - k_v * p_xv
            new[mode, VA], new[mode, AA] = va + rough_q_a * f_va - k_v * p_xa, aa + rough_q_a - k_a * p_xa
            new[mode, COST], new[mode, PARENT], new[mode, INFLATION] = cost, parent, inflation
            best = min(best, cost)

    if distance < model.stop_speed * dt:  # slow enough for a `queue_stop`
        posterior.speed_share = min(sqrt(model.pulling_away * distance) / model.speed, 1.0)
        _reinitialise(posterior, node, posterior.speed_share * model.speed, model)
        braking = model.braking_cost * (prior.speed**2 / (2 * distance)) ** 2
        new[STOPPED, COST], new[STOPPED, PARENT] = model.stop_cost + model.stop_weight * log(dt) + braking, prior.mode
        best = min(best, new[STOPPED, COST])
    for mode in range(MODES):
        new[mode, COST] -= best
        if new[mode, COST] == 0:
            posterior.mode, posterior.speed = mode, new[mode, V]
    return best


@kernel
def _link_speed(prior: TrackState, distance: float, dt: float, model: Model) -> float:
    """The speed that turns timing noise into position noise: the link's mean, unless it is too short to show that."""
    speed, speed_variance = prior.speed, prior.modes[prior.mode, VV]
    predicted_variance, mean = speed_variance + dt * dt, min(distance / dt, 1.3 * speed + 2 * sqrt(speed_variance) + dt)
    prior_weight = 1 / (1 + predicted_variance * predicted_variance)
    if model.rounding_variance > 0:
        rounding = 2 * model.rounding_variance * (speed / max(dt, distance / max(speed, MIN_SPEED))) ** 2  # (m/s)²
        prior_weight = max(prior_weight, rounding / (rounding + predicted_variance))
    return max(mean + prior_weight * (speed - mean), MIN_SPEED)


@kernel
def _measurement_variance(speed: float, node: Node, model: Model) -> float:
    return speed**2 * (model.jitter_variance + model.rounding_variance + node.clock_variance) + model.place_variance


@kernel
def _reinitialise(state: TrackState, node: Node, speed: float, model: Model) -> None:
    """Set the `STOPPED` hypothesis to the prior of `track_start`."""
    modes = state.modes
    modes[STOPPED, X], modes[STOPPED, V], modes[STOPPED, A] = node.position, speed, 0.0
    modes[STOPPED, XV], modes[STOPPED, XA], modes[STOPPED, VA], modes[STOPPED, INFLATION] = 0.0, 0.0, 0.0, 1.0
    modes[STOPPED, XX] = _measurement_variance(state.link_speed, node, model)
    modes[STOPPED, VV], modes[STOPPED, AA] = state.speed_share**2 * model.speed_variance, model.start_variance
