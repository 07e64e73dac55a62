"""A log as the ROS messages that its robots' front ends would have sent."""

from collections.abc import Iterator

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.bag import ODOMETRY_TOPIC, PRIOR_TOPIC, TRUTH_TOPIC, Message
from deepcord.replay.log import Log

CLOSURE_TOPIC = "loop_closures"


def ros_messages(log: Log) -> list[Message]:
    """In order of time. The first measurement from a robot's pose to its next is odometry."""
    graph, (first, second) = log.graph, log.graph.factors.edges.numpy().T
    owners, steps = graph.with_anchors(log.owners), np.zeros(graph.edge_count, dtype=bool)
    successive = np.flatnonzero((second - first == 1) & (owners[first] == owners[second]))
    steps[successive[np.unique(second[successive], return_index=True)[1]]] = True
    if not graph.factors.rigid.all() or steps.sum() != graph.pose_count - len(log.names):
        raise InputError("a bag is written from whole poses only, with unbroken odometry.")
    messages = [*_odometry(log, np.flatnonzero(steps)), *_others(log, np.flatnonzero(~steps))]
    return sorted(messages, key=lambda each: each.nanoseconds)


def _odometry(log: Log, steps: np.ndarray) -> Iterator[Message]:
    """Dead reckoning, whose covariance grows with each step."""
    graph, group = log.graph, log.graph.group
    leading = dict(zip(graph.factors.edges[steps, 1].tolist(), steps.tolist(), strict=True))
    for node in range(graph.pose_count):
        if node not in leading:
            pose, covariance = np.eye(group.size), np.zeros((group.dof,) * 2)
        else:
            step, noise = _measured(log, leading[node])
            carry = group.adjoint(group.inverse(torch.from_numpy(step))).numpy()
            pose, covariance = pose @ step, carry @ covariance @ carry.T + noise
        name, time = log.names[log.owners[node]], _time(log, node)
        fields = {
            "header": {"stamp": ros.stamp_of(time), "frame_id": f"{name}/odom"},
            "child_frame_id": f"{name}/base_link",
            "pose": ros.with_covariance(group, pose, covariance),
        }
        yield Message(time, f"/{name}/{ODOMETRY_TOPIC}", ros.ODOMETRY, fields)
        if graph.ground_truth is not None:
            truth = ros.pose_of(group, graph.ground_truth[node].numpy())
            fields = {"header": {"stamp": ros.stamp_of(time), "frame_id": "map"}, "pose": truth}
            yield Message(time, f"/{name}/{TRUTH_TOPIC}", ros.POSE, fields)


def _others(log: Log, edges: np.ndarray) -> Iterator[Message]:
    graph = log.graph
    for edge in edges.tolist():
        (first, second), maker = graph.factors.edges[edge].tolist(), log.names[log.makers[edge]]
        fields: ros.Fields = {"pose": ros.with_covariance(graph.group, *_measured(log, edge))}
        if graph.priors[edge]:
            fields["header"] = {
                "stamp": ros.stamp_of(time := _time(log, second)),
                "frame_id": "map",
            }
            yield Message(time, f"/{maker}/{PRIOR_TOPIC}", ros.PRIOR, fields)
            continue
        for end, node in (("from", first), ("to", second)):
            fields[f"robot_{end}"] = log.names[log.owners[node]]
            fields[f"stamp_{end}"] = ros.stamp_of(_time(log, node))
        time = max(_time(log, first), _time(log, second))
        yield Message(time, f"/{maker}/{CLOSURE_TOPIC}", ros.CLOSURE, fields)


def _measured(log: Log, edge: int) -> tuple[np.ndarray, np.ndarray]:
    factors = log.graph.factors
    assert factors.information is not None
    return factors.measurements[edge].numpy(), np.linalg.inv(factors.information[edge].numpy())


def _time(log: Log, node: int) -> int:
    assert log.graph.nanoseconds is not None
    return int(log.graph.nanoseconds[node])
