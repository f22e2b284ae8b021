"""The track score of multiple hypothesis tracking: the log likelihood ratio of one vehicle against clutter.

The search minimises the cost, which is minus the score. With the detection probability P_D and the clutter density λ,

    cost = birth + Σ over detections [−log(P_D / λ) + kinematic + amplitude] − Σ over missed studs log(1 − P_D)

and lane changes and overtaking add their priors. Given the discrete choices and the studs' calibration, a track's
factors form a linear Gaussian chain. Eliminating it from front to back is one Kalman filter for the motion and one for
the amplitude (log peak = strength + wander). The choices are recorded, so that `declared_cost` can repeat the sum.
"""

from math import exp, log, log1p, pi

from estimation.roadside.stages.search.motion_filter import predict_and_update, start_motion
from estimation.roadside.stages.search.state import INFEASIBLE, SHORTEST_LINK, Model, Node, Records, TrackState, kernel
from factors.core.geometry import Array
from factors.roadside.road_motion import LANE_CHANGE, QUEUE_SLACK

ORDER_GATE = 18.0  # nats: a link whose overtakers cost this much is not tried
SHORT_LINK = 65.0  # m: the longest link that the nodes' time gates apply to
_LOG_2PI = log(2 * pi)


@kernel
def start_track(state: TrackState, node: Node, model: Model) -> None:
    """The cost of the studs that it missed before this node is left to `ends_cost`."""
    start_motion(state, node, model)
    state.strength, state.wander, state.cross_covariance, state.swerved = model.typical_peak, 0.0, 0.0, False
    state.strength_variance, state.wander_variance = model.strength_variance, model.wander_variance
    state.t, state.position, state.stage, state.lane = node.t, node.position, node.stage, node.lane
    cost = model.entry_cost + node.detection_cost + (_update_amplitude(state, node, model) if model.uses_peaks else 0.0)
    state.node, state.step_cost, state.cost, state.fixed = node.index, cost, cost, node.fixed


@kernel
def extend_track(
    prior: TrackState, posterior: TrackState, node: Node, nodes: Records, miss_costs: Array, model: Model
) -> None:
    """Add a detection to a track. If it fails a gate, the posterior's `step_cost` is `INFEASIBLE`."""
    posterior.step_cost, dt = INFEASIBLE, node.t - prior.t
    if not (-model.time_slack < dt < model.longest_stop and 0 < node.stage - prior.stage <= model.max_skip):
        return
    cost, dt = _overtaking_cost(nodes, nodes[prior.node], node, model), max(dt, SHORTEST_LINK)
    if cost >= ORDER_GATE:
        return
    cost += predict_and_update(prior, posterior, node, dt, model)
    if cost >= INFEASIBLE:
        return
    cost += node.detection_cost
    misses = miss_costs[node.lane, node.stage] - miss_costs[node.lane, prior.stage + 1]
    lanes_crossed = abs(node.lane - prior.lane)
    if lanes_crossed:
        misses = 0.5 * (misses + miss_costs[prior.lane, node.stage] - miss_costs[prior.lane, prior.stage + 1])
        misses *= max(1 - model.unseen_change / dt, model.outage_share)
        cost += model.lane_weight * lanes_crossed * log1p(model.lane_every / min(dt, LANE_CHANGE))
    cost += gap_cost(misses, dt, prior, model)
    if model.uses_peaks:
        swerve_cost = _predict_amplitude(prior, posterior, node, lanes_crossed > 0, model)
        cost += swerve_cost + _update_amplitude(posterior, node, model)
    posterior.t, posterior.position = max(node.t, prior.t + SHORTEST_LINK), node.position
    posterior.node, posterior.stage, posterior.lane = node.index, node.stage, node.lane
    posterior.step_cost, posterior.cost, posterior.fixed = cost, prior.cost + cost, prior.fixed or node.fixed


@kernel
def _overtaking_cost(nodes: Records, start: Node, end: Node, model: Model) -> float:
    """The part of `lane_order` that depends on one link alone."""
    if model.swap_cost == 0:
        return 0.0
    capacity = queue_capacity(end.position - start.position, model)
    return model.swap_cost * max(overtakers(nodes, start, end, capacity + ORDER_GATE / model.swap_cost) - capacity, 0.0)


@kernel
def queue_capacity(distance: float, model: Model) -> float:
    """The vehicles that may pass a link's studs while it lasts."""
    return QUEUE_SLACK + distance / model.queue_spacing


@kernel
def is_gated_out(start: Node, end: Node) -> bool:
    """Whether a short link fails `ORDER_GATE`, without counting its overtakers. Most links that are tried do."""
    too_late, too_early = end.t > start.gate_closes, start.t < end.gate_opens
    is_short = end.position - start.position <= SHORT_LINK
    return is_short and (too_late or too_early if start.lane == end.lane else too_late and too_early)


@kernel
def overtakers(nodes: Records, start: Node, end: Node, most: float) -> int:
    """The other detections at a link's studs while it lasts, up to `most`: at the busier, unless it changes lanes."""
    behind, ahead, other = 0, 0, start.later
    while other >= 0 and nodes[other].t < end.t and behind < most:
        behind, other = behind + 1, nodes[other].later
    other = end.earlier
    while other >= 0 and nodes[other].t > start.t and ahead < most:
        ahead, other = ahead + 1, nodes[other].earlier
    return max(ahead, behind) if start.lane == end.lane else min(ahead, behind)


@kernel
def gap_cost(misses: float, dt: float, state: TrackState, model: Model) -> float:
    """What a run of missed detections costs, from the sum of their costs; see `missed_report`."""
    if model.uses_peaks:
        excess = state.strength + state.wander - model.lowest_peak
        misses *= min(max(excess / model.clearly_seen, model.faint_share), 1.0)
    return min(misses, model.outage_cost + model.outage_rate * dt + model.outage_share * misses)


@kernel
def ends_cost(nodes: Records, first: int, second: int, final: TrackState, model: Model) -> float:
    """The cost of the studs that a track missed, during the recording, before its first node and after its last."""
    start, end, speed = nodes[first], nodes[final.node], nodes[first].lane_speed
    if second >= 0:
        speed = (nodes[second].position - start.position) / max(nodes[second].t - start.t, SHORTEST_LINK)
    share_behind = min(max(speed * (start.t - model.start), 0.0) / max(start.road_behind, 1e-9), 1.0)
    share_ahead = min(max(final.speed * (model.end - final.t), 0.0) / max(end.road_ahead, 1e-9), 1.0)
    before = min(gap_cost(start.miss_cost_behind * share_behind, 0.0, final, model), model.midway_cost)
    return before + min(gap_cost(end.miss_cost_ahead * share_ahead, 0.0, final, model), model.midway_cost)


@kernel
def strength_correction(new: TrackState, old: TrackState, final: TrackState) -> float:
    """How much more the nodes from `old` to `final` cost, if they follow the state `new` instead.

    Some nodes after a joint the filters have forgotten it, all but the strength. The later nodes' likelihood of that
    is the Gaussian N(final) / N(old), and their cost is minus the log of its mean under either state.
    """
    new_variance, old_variance, final_variance = new.strength_variance, old.strength_variance, final.strength_variance
    information, gradient = 1 / final_variance - 1 / old_variance, (final.strength - old.strength) / final_variance
    shift, widening = new.strength - old.strength, 1 + information * new_variance
    with_new = (information * shift**2 - 2 * gradient * shift - gradient**2 * new_variance) / widening
    return 0.5 * (with_new + gradient**2 * final_variance + log(widening * final_variance / old_variance))


@kernel
def _predict_amplitude(prior: TrackState, state: TrackState, node: Node, crossed: bool, model: Model) -> float:
    """Predict into `state`, with a swerve if that is cheaper; returns the cost of that choice."""
    decay = 0.0 if crossed else exp((prior.position - node.position) / model.wander_length)
    state.strength, state.strength_variance = prior.strength, prior.strength_variance
    state.wander, state.cross_covariance = decay * prior.wander - crossed * model.swerve, decay * prior.cross_covariance
    state.wander_variance = decay**2 * prior.wander_variance + (1 - decay**2) * model.wander_variance
    predicted_variance = state.strength_variance + 2 * state.cross_covariance + state.wander_variance
    variance = predicted_variance + model.peak_variance + node.gain_variance  # of the innovation, with no swerve
    innovation = node.log_peak - state.strength - state.wander
    saved = 0.5 * innovation**2 * (1 / variance - 1 / (variance + model.swerve_variance))
    cost = model.return_cost if prior.wander < -model.swerve else model.swerve_cost
    state.swerved = crossed or (saved > cost and saved > cost + 0.5 * log1p(model.swerve_variance / variance))
    state.wander_variance += state.swerved * model.swerve_variance
    return cost if state.swerved and not crossed else 0.0


@kernel
def _update_amplitude(state: TrackState, node: Node, model: Model) -> float:
    """The Kalman update with H = [1 1], so that P Hᵀ = (p_s, p_w). Returns minus the innovation's log likelihood."""
    p_s, p_w = state.strength_variance + state.cross_covariance, state.cross_covariance + state.wander_variance
    innovation = node.log_peak - state.strength - state.wander
    variance = p_s + p_w + model.peak_variance + node.gain_variance
    state.strength += p_s / variance * innovation
    state.wander += p_w / variance * innovation
    state.strength_variance -= p_s**2 / variance
    state.cross_covariance -= p_s * p_w / variance
    state.wander_variance -= p_w**2 / variance
    return 0.5 * (innovation**2 / variance + log(variance) + _LOG_2PI)
