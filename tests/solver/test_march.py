"""The march when it drops states that lag far behind its front, and when it is resumed."""

import numpy as np
import pytest

from tcrefine.solver.dense import open_problem
from tcrefine.solver.graph import build_graph
from tcrefine.solver.march import march, resume_march
from tcrefine.solver.models import checked_model


def marches(cost, source, target):
    problem = open_problem(np.repeat(cost[..., None], 8, 2), source, target, None)
    graph = build_graph(problem.domain, checked_model("rsf", None))
    ends = [int(graph.state[node + 1, k]) for node, k in problem[2:]]
    return [march(graph, problem.cost, *ends, lag) for lag in (np.inf, 40.0)]


def test_a_long_valley_gives_the_same_energy_from_far_fewer_states():
    cost = np.full((11, 1000), 60.0)
    cost[5] = 1
    whole, brief = marches(cost, (0, 5, 0), (999, 5, 0))
    assert brief.energy == whole.energy
    assert len(brief.order) < len(whole.order) / 2


def test_a_front_that_runs_into_a_dead_end_still_finds_the_path():
    cost = np.ones((5, 300))
    cost[2, 5:], cost[3:, :6] = np.inf, 1000
    whole, brief = marches(cost, (0, 0, 0), (299, 4, 0))
    assert brief.energy == whole.energy < np.inf


def test_a_march_resumed_from_its_first_states_arrives_at_the_same_time():
    cost = np.random.default_rng(0).uniform(1, 2, (9, 30, 8))
    problem = open_problem(cost, (0, 4, 0), (29, 4, 0), None)
    graph = build_graph(problem.domain, checked_model("rsf", None))
    source, target = (int(graph.state[node + 1, k]) for node, k in problem[2:])
    whole = march(graph, problem.cost, source, target)
    known = np.where(whole.arrival_time < whole.energy / 2, whole.arrival_time, np.inf)
    assert resume_march(graph, problem.cost, known, target).energy == pytest.approx(whole.energy)
