"""Compiled problems: kept bases, and forms that are shared between like models."""

import os
import subprocess
import sys

import cvxpy as cp
import highspy
import numpy as np
import pytest
from helpers import battery, generator, make, site
from random_systems import random_scenario
from scipy import sparse

import microgym
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver import program as programs
from microgym.baselines.solver.form import Form, Input, compiled_forms
from microgym.baselines.solver.program import Program
from microgym.baselines.solver.scenario_copies import ScenarioCopies


def test_warm_solves_match_cvxpy_with_another_solver(tmp_path):
    scenario = random_scenario(3, tmp_path)
    for microgrid in scenario["microgrid"]:
        for unit in microgrid["generator"]:
            unit["must_run"] = True
    env = make(scenario).unwrapped
    env.reset(seed=0)
    dispatch = Dispatch(env.view(), Horizon([12, 4, 1, 1]), env.view().day_ahead, 1e-4)
    program = Program(dispatch.cost, dispatch.constraints)
    problem = cp.Problem(cp.Minimize(dispatch.cost), dispatch.constraints)
    for step in range(288):
        if step % 47 == 0:
            view = env.view()
            dispatch.update(view, view.forecast)
            for parameter in problem.parameters():
                parameter.value = parameter.numbers.copy()
            expected = problem.solve(cp.CLARABEL, ignore_dpp=True)
            assert program.solve_linear().cost == pytest.approx(expected, rel=1e-5)
        env.step(np.zeros(env.action_space.shape))


@pytest.mark.filterwarnings("ignore:invalid value")  # cvxpy 1.9.0 bounds the product
def test_an_input_in_the_matrix_reaches_every_solve_but_a_cone_problem_refuses_it():
    x, factor = cp.Variable(2), Input(2)
    constraints = [cp.multiply(factor + 1, x) >= 6]
    program = Program(cp.sum(x), constraints)
    for factors, expected in (([1, 2], [3, 2]), ([5, 2], [1, 2])):
        factor.set(factors)
        assert program.solve_linear()[x] == pytest.approx(expected)
    copies = ScenarioCopies(Form(cp.sum(x), constraints, cp.HIGHS), [], np.array([0.5, 0.5]))
    for index in copies.scenarios():
        factor.set(index)
    assert Program.of(copies).solve_linear().cost == pytest.approx((12 + 6) / 2)
    with pytest.raises(ValueError, match="multiplies a variable"):
        Form(cp.sum(x), constraints, cp.CLARABEL)


def test_a_warm_solve_that_stalls_is_done_afresh(monkeypatch):
    x, floor = cp.Variable(2), Input(2)
    program = Program(cp.sum(x), [x >= 0, x[0] + 2 * x[1] >= floor[0], 2 * x[0] + x[1] >= floor[1]])
    program.solve_linear()
    floor.set(3)
    run, stalls = highspy.Highs.run, iter([True])
    monkeypatch.setattr(highspy.Highs, "run", lambda solver: next(stalls, False) or run(solver))
    assert program.solve_linear().cost == pytest.approx(2)


def test_a_drifting_solve_past_its_iteration_limit_is_done_afresh(monkeypatch):
    monkeypatch.setitem(programs._DRIFT_OPTIONS, "simplex_iteration_limit", 0)
    x, floor = cp.Variable(2), Input(2)
    rows = [x >= 0, x[0] + 2 * x[1] >= floor[0], 2 * x[0] + x[1] >= floor[1]]
    program = Program(cp.sum(x), rows, drifts=True)
    for floors, cost in (((0, 0), 0), ((3, 3), 2), ((8, 1), 4), ((1, 6), 3)):
        floor.set(floors)
        assert program.solve_linear().cost == pytest.approx(cost)


def small_model(factor=2.0, at=0, boolean=False, diagonal=1.0, swaps=False, relation="__ge__"):
    x, y = cp.Variable(3, boolean=boolean), cp.Variable(3)
    floor, price = Input(3), Input(3)
    floor.set([0.2, 0.5, 0.7])
    price.set([3.0, 4.0, 0.9])
    if swaps:
        floor, price = price, floor
    rows = [factor * x + sparse.diags_array([diagonal, 1, 1]) @ y >= floor, x >= 0, y >= 0]
    return price @ x + 5 * cp.sum(y), [*rows, getattr(x[at], relation)(0.05), x <= 1], x


@pytest.mark.parametrize(
    ("change", "n_forms"),
    [
        ({}, 1),
        ({"swaps": True}, None),
        ({"factor": 2.5}, 2),
        ({"at": 1}, 2),
        ({"boolean": True}, 2),
        ({"diagonal": 9.0}, 2),
        ({"relation": "__le__"}, 2),
    ],
)
def test_a_model_shares_a_compiled_form_only_with_its_like(change, n_forms):
    compiled_forms.clear()
    for keywords in ({}, change):
        cost, constraints, x = small_model(**keywords)
        solution = Program(cost, constraints).solve(0.0, 100)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        for parameter in problem.parameters():
            parameter.value = parameter.numbers.copy()
        assert solution.cost == pytest.approx(problem.solve(cp.SCIPY, ignore_dpp=True))
        assert solution[x] == pytest.approx(x.value)
    assert n_forms in (None, len(compiled_forms))


def test_an_episode_does_not_depend_on_what_was_compiled_before():
    unit = generator(min_kw=20, no_load_cost=1, start_cost=2, fuel_cost_quadratic=1e-3)
    env = make(site(price=[0.1] * 12 + [0.5] * 12, battery=[battery()], generator=[unit]))
    compiled_forms.clear()
    first, n_forms = microgym.rollout(env, "mpc", seed=1), len(compiled_forms)
    assert microgym.rollout(env, "mpc", seed=1).steps.equals(first.steps)
    assert len(compiled_forms) == n_forms > 0


@pytest.mark.parametrize(
    "keywords",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [0, 3]},
        {"bounds": [np.zeros(2), 3]},
        {"integer": True},
    ],
)
def test_a_variables_attributes_are_refused_and_not_dropped(keywords):
    plain, x = cp.Variable(2), cp.Variable(2, **keywords)
    assert Program(cp.sum(plain), [plain >= -5]).solve(0, 10).cost == -10  # and so is cached
    with pytest.raises(ValueError, match=f"has {next(iter(keywords))}="):
        Program(cp.sum(x), [x >= -5])


@pytest.mark.parametrize("floor", [np.nan, 1e30])
def test_numbers_that_highs_refuses_never_leave_the_last_answer_standing(floor):
    x, least = cp.Variable(2), Input(2)
    program = Program(cp.sum(x), [x >= least])
    least.set(1.0)
    assert program.solve_linear().cost == 2
    least.set([2.0, floor])
    with pytest.raises(programs.SolveError):
        program.solve_linear()
    least.set([2.0, 1.0])
    assert program.solve_linear().cost == 3


def test_an_option_that_highs_refuses_is_an_error(monkeypatch):
    monkeypatch.setitem(programs._DRIFT_OPTIONS, "no_such_option", 1)
    x, least = cp.Variable(2), Input(2)
    program = Program(cp.sum(x), [x >= least], drifts=True)
    program.solve_linear()
    least.set(1.0)
    with pytest.raises(RuntimeError, match="no_such_option"):
        program.solve_linear()


def test_a_solve_follows_a_new_cut_and_a_new_input():
    x, least = cp.Variable(2), Input(2)
    program = Program(cp.sum(x), [x >= least])
    assert program.solve_linear().cost == 0
    program.add_cuts(np.array([1]), [(x, np.array([2.0]))], np.array([6.0]))
    assert program.solve_linear().cost == 3
    least.set(2.0)
    assert program.solve_linear().cost == 5


@pytest.mark.parametrize("constant", [-1000.0, 1000.0])
@pytest.mark.parametrize("seed", range(10))
def test_a_search_that_gives_up_dear_nodes_finds_the_optimum_of_brute_force(seed, constant):
    rng, chosen, spare = np.random.default_rng(seed), cp.Variable(5, boolean=True), cp.Variable(3)
    prices, sizes = rng.uniform(1, 3, 5), rng.uniform(0, 1, (3, 5))
    every = np.array(list(np.ndindex(*[2] * 5)))
    least = (every @ prices + 4 * (1.2 - every @ sizes.T).clip(0).sum(axis=1)).min() + constant
    cost = prices @ chosen + 4 * cp.sum(spare) + constant
    found = Program(cost, [sizes @ chosen + spare >= 1.2, spare >= 0]).solve(0.0, 100, slack=1e9)
    assert (found.cost, found.bound) == pytest.approx((least, least), abs=1e-7)


FORK = """
import os, signal, highspy, numpy as np, microgym.baselines.solver.program

def solve():
    solver, rng = highspy.Highs(), np.random.default_rng(0)
    solver.silent()
    solver.setOptionValue("threads", 4)
    taken = solver.addBinaries(30)
    for weights in rng.uniform(1, 9, (5, 30)):
        solver.addConstr((taken * weights).sum() <= 60)
    solver.maximize((taken * rng.uniform(1, 9, 30)).sum())
    return solver.getObjectiveValue()

best = solve()
if not os.fork():
    signal.alarm(30)
    os._exit(solve() != best)
raise SystemExit(os.wait()[1] != 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="only a fork copies a process")
def test_a_fork_can_solve_after_its_parent_has_started_the_solvers_threads():
    done = subprocess.run([sys.executable, "-c", FORK], timeout=120, check=False)
    assert done.returncode == 0
