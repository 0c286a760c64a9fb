"""Programs that are written by hand, with no electricity in them."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import pybilevel as pb
from pybilevel.engines import solve
from pybilevel.engines.failures import StoppedWithoutAnswerError
from pybilevel.engines.highs.kkt.propagation import dual_range
from pybilevel.program import FIRST_STAGE, Block, Leader, Options, Program, Risk


def leader(profit, upper, *, lower=0.0, rows=(), scenario=0, integer=False):
    """`rows` are (coefficients, least, most)."""
    count = len(profit)
    matrix, least, most = zip(*rows, strict=True) if rows else ([], [], [])
    return Leader(
        profit=np.array(profit, dtype=float),
        lower=np.full(count, lower, dtype=float),
        upper=np.full(count, upper, dtype=float),
        integer=np.full(count, integer, dtype=bool),
        scenario=np.full(count, scenario, dtype=np.intp),
        matrix=sparse.csr_array(np.array(matrix, dtype=float).reshape(-1, count)),
        row_lower=np.array(least, dtype=float),
        row_upper=np.array(most, dtype=float),
    )


def block(cost, upper, matrix, coupling, rhs, *, equality=False, columns=(0,), **more):
    return Block(
        cost=np.array(cost, dtype=float),
        lower=np.zeros(len(cost)),
        upper=np.full(len(cost), upper, dtype=float),
        matrix=sparse.csr_array(np.array(matrix, dtype=float)),
        coupling=sparse.csr_array(np.array(coupling, dtype=float)),
        rhs=np.array(rhs, dtype=float),
        equality=np.full(len(rhs), equality, dtype=bool),
        columns=np.array(columns, dtype=np.intp),
        **more,
    )


def stack(costs, sizes, demand, **more):
    return block(costs, sizes, [[1] * len(costs)], [[1]], [demand], **more)


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_stop_before_any_answer_says_which_it_was(interrupted, engine):
    def interrupt(_):
        raise KeyboardInterrupt

    # With two quantities there is no merit order, so the regions report before any answer.
    follower = block([50, 100], np.inf, np.eye(2), np.eye(2), [60, 10], columns=(0, 1))
    options = Options(progress=interrupt) if interrupted else Options(time_limit=0)
    with pytest.raises(StoppedWithoutAnswerError, match="before any feasible answer") as stop:
        solve(Program(leader([0, 0], 5), (follower,)), options, engine)
    assert stop.value.interrupted == interrupted


@pytest.mark.parametrize("method", ["auto", "kkt"])
def test_pineda_and_morales(method, engine):
    """Their 2019 counterexample: a guessed dual bound under 100 cuts off the optimum."""
    follower = block([1], np.inf, [[0.01]], [[-1]], [-1], weight=0.0, leader_profit=np.ones(1))
    solution = solve(Program(leader([1], 2), (follower,)), Options(method, gap=0), engine)
    assert (solution.status, solution.method) == ("optimal", "kkt")
    assert [*solution.values, *solution.followers[0], solution.objective] == approx([2, 100, 102])
    assert dual_range(follower)[1] == approx([100])


@pytest.mark.parametrize("method", ["auto", "regions", "kkt"])
def test_a_follower_that_needs_the_leader_cannot_be_priced(method, engine):
    program = Program(leader([0], 100), (stack([50, 100], 40, 100),))
    with pytest.raises(pb.CaseError, match="cannot be priced"):
        solve(program, Options(method), engine)


@pytest.mark.parametrize("method", ["regions", "kkt"])
def test_an_unbounded_follower_cannot_be_priced(method, engine):
    with pytest.raises(pb.CaseError, match="cannot be priced"):
        solve(Program(leader([0], 1), (stack([-1], np.inf, 5),)), Options(method), engine)


def test_a_follower_that_cannot_take_everything_is_left_to_kkt(engine):
    program = Program(leader([0], 100), (stack([5, 9], 30, 40, equality=True),))
    solution = solve(program, Options(gap=0), engine)
    assert (solution.method, solution.objective) == ("kkt", approx(200))


@pytest.mark.parametrize("method", ["regions", "kkt", "benders", "penalty"])
def test_an_infeasible_leader_is_named(method, engine):
    program = Program(leader([0, 0], 1, rows=[([1, 1], 3, 4)]), (stack([5], np.inf, 9),))
    with pytest.raises(pb.CaseError, match=r"feasible"):
        solve(program, Options(method), engine)


def newsvendor(demands, probability, risk):
    """Stock costs 1 at the first stage, and each scenario sells up to its demand at 3."""
    count = len(demands)
    rows = [(np.r_[-1, np.eye(count)[at]], -np.inf, 0) for at in range(count)]
    model = leader(
        [-1] + [3] * count, [200, *demands], rows=rows, scenario=[FIRST_STAGE, *range(count)]
    )
    return Program(model, (), np.array(probability), risk=risk)


def transport_value(profit, probability, risk):
    """The worst case as one plain LP over all moves of probability, and the tail's shares."""
    count, weight = len(profit), risk.tail_weight
    arriving, leaving = (
        np.kron(np.eye(count), np.ones(count)),
        np.kron(np.ones(count), np.eye(count)),
    )
    answer = linprog(
        np.r_[(1 - weight) * profit @ arriving, weight * profit],
        A_ub=np.block(
            [
                [risk.distance.ravel(), np.zeros(count)],
                [-arriving, (1 - risk.alpha) * np.eye(count)],
            ]
        ),
        b_ub=np.r_[risk.radius, np.zeros(count)],
        A_eq=np.block([[leaving, np.zeros((count, count))], [np.zeros(count**2), np.ones(count)]]),
        b_eq=np.r_[probability, 1],
    )
    return answer.fun


DEMANDS = np.array([5.0, 30, 50, 60, 90, 120])
#: The first scenario is a stress test, which only the worst case can give weight.
PROBABILITY = np.array([0, 0.1, 0.3, 0.2, 0.25, 0.15])
DISTANCE = np.abs(DEMANDS - DEMANDS[:, None]) / 100


@pytest.mark.parametrize("method", ["regions", "kkt", "benders"])
@pytest.mark.parametrize(("radius", "weight"), list(itertools.product([0, 0.04, 0.3], [0, 0.6])))
def test_risk_equals_a_search_over_transport_lps(radius, weight, method, engine):
    risk = Risk(0.7, weight, radius, DISTANCE)
    solution = solve(newsvendor(DEMANDS, PROBABILITY, risk), Options(method, gap=0), engine)

    def value(stock):
        return transport_value(3 * np.minimum(DEMANDS, stock) - stock, PROBABILITY, risk)

    stock = solution.values[0]
    assert solution.status == "optimal"
    assert solution.objective == approx(value(stock), abs=1e-6)
    # The value is concave in the stock, so a local best is the best.
    assert solution.objective >= max(value(stock - 0.01), value(stock + 0.01)) - 1e-6
    assert solution.values[1:] == approx(np.minimum(DEMANDS, stock)), "even those with no weight"


def test_benders_cuts_off_first_stages_that_a_scenario_cannot_follow(engine):
    # Each scenario must deliver all that is promised at the first stage, and can at most its own.
    rows = [([-1, 1, 0], 0, np.inf), ([-1, 0, 1], 0, np.inf)]
    model = leader([5, -1, -2], [100, 70, 35], rows=rows, scenario=[FIRST_STAGE, 0, 1])
    solution = solve(Program(model, (), np.array([0.5, 0.5])), Options("benders", gap=0), engine)
    assert (solution.status, solution.objective) == ("optimal", approx(35 * 3.5))


def test_benders_does_not_trust_its_lp_cuts_on_price_maker_recourse(engine):
    """Capacity costs 26 a MW and must all be sold: up to 10 MW fetch 100, and more fetch 30.

    A contract asks for at least 20 MW. The relaxation mixes 10 MW with 100 MW, and so promises
    702 for 20 MW, where they earn 80. The optimum is 400, at 100 MW.
    """
    rows = [([1, -1], 0, 0)]
    model = leader([-26, 0], 100, lower=[20, 0], rows=rows, scenario=[FIRST_STAGE, 0])
    program = Program(model, (stack([30, 100], [90, np.inf], 100, columns=[1]),))
    solution = solve(program, Options("benders", gap=0), engine)
    assert solution.objective - 1e-6 <= 400 <= solution.bound + 1e-6
    assert solution.objective == approx(4 * solution.values[0])
    assert (solution.status == "optimal") == (solution.gap < 1e-6)
    assert solve(program, Options("regions", gap=0), engine).objective == approx(400)


def test_auto_decomposes_many_scenarios_and_records_the_bounds(engine):
    demands = np.random.default_rng(0).uniform(0, 150, 60)
    program = newsvendor(demands, np.full(60, 1 / 60), Risk(0.5, 0.5))
    solution = solve(program, Options(gap=1e-7), engine)
    assert (solution.method, solution.status) == ("benders", "optimal")
    assert solution.objective == approx(solve(program, Options("regions", 0), engine).objective)
    bounds = [step.bound for step in solution.history if "iteration" in step.phase]
    assert len(bounds) > 2 and bounds == sorted(bounds, reverse=True)


@pytest.mark.parametrize("seed", range(10))
def test_general_blocks_agree_by_both_methods(seed, engine):
    """Dense blocks with no market's structure, where some bounds can be derived and some not."""
    random = np.random.default_rng(seed)
    dense = random.integers(-2, 4, (4, 5))
    follower = block(
        [*random.integers(-3, 9, 5), *[20] * 4],
        [*random.integers(1, 6, 5), *[np.inf] * 4],
        np.c_[dense, np.eye(4)],
        np.eye(4)[:, :2] + (seed % 2) * np.eye(4)[:, 2:],
        random.integers(0, 12, 4),
        columns=[0, 1],
    )
    model = leader(-random.uniform(0, 3, 2), 8, lower=-2, rows=[([1, 1], -np.inf, 11)])
    program = Program(replace(model, integer=np.array([seed % 3 == 0, False])), (follower,))
    objectives = [
        solve(program, Options(method, gap=0), engine).objective for method in ("regions", "kkt")
    ]
    assert objectives[0] == approx(objectives[1], abs=1e-5)
