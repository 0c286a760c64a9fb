"""Markets that commit units after they see the offers, and how fragile a bid is."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pybilevel as pb
from pybilevel.studies.bidding.rivals import fragility, surviving

CAP = 200


def market(demand, rivals, *, mine=100, cost=10):
    """`rivals` are (MW, marginal cost, start-up cost)."""
    size, marginal, start = zip(*rivals, strict=True)
    time = pd.date_range("2026-03-01", periods=len(demand), freq="h")
    return pb.Case(
        generators={
            "name": [*(f"g{number}" for number in range(len(rivals))), "mine"],
            "owner": ["x"] * len(rivals) + ["me"],
            "capacity_mw": [*size, mine],
            "marginal_cost": [*marginal, cost],
            "startup_cost": [*start, 0],
        },
        loads={"name": "town"},
        series={"demand": pd.DataFrame({"town": demand}, time)},
        market={"price_cap": CAP, "price_floor": 0},
    )


def idle_twin():
    """Held off, the twin lets the owner sell 50 MW at the cap, for 9,500."""
    return market([150], [(100, 20, 0), (100, 30, 1700)])


def responsive(case, **options):
    result = pb.solve_bidding(case, "me", commitment="responsive", **{"gap": 0} | options)
    assert result.attrs["verified"]
    return result


@pytest.mark.parametrize("offers", ["quantity", "schedule"])
def test_a_shortage_too_small_to_start_a_unit_still_pays_the_cap(offers):
    result = responsive(idle_twin(), offers=offers)
    assert (result.attrs["status"], result.attrs["commitment"]) == ("optimal", "responsive")
    assert result.attrs["objective"] == approx(9500, rel=1e-4)
    assert result["on"].sel(unit="g1").item() == 0
    assert "caveat" not in result.attrs


def test_the_default_says_what_its_offers_earn_after_a_new_commitment():
    # The twin starts, and displaces the owner's offer of 50 MW at just under the cap.
    with pytest.warns(pb.CaseWarning, match="afterwards, they earn 0.00"):
        result = pb.solve_bidding(idle_twin(), "me", gap=0)
    assert result.attrs["objective"] == approx(9500)
    assert result.attrs["recommitted_profit"] == approx(0, abs=1e-3)


def test_an_equilibrium_says_so_too():
    # With 50 MW sold at any price nothing is short, so no unit starts and the price stays.
    with pytest.warns(pb.CaseWarning, match="afterwards"):
        result = pb.solve_equilibrium(idle_twin(), ["me"])
    assert result["recommitted_scenario_profit"].sel(owner="me").item() == approx(9500)


def cleared(demand, rivals, running, sold):
    """The cost of a commitment (step, unit), and the prices that the owner would get."""
    total, prices = 0.0, []
    for step, left in enumerate(np.subtract(demand, sold)):
        price = 0 if left < 0 else None
        for unit, (mw, marginal, start) in enumerate(rivals):
            total += start * (running[step][unit] and not (step and running[step - 1][unit]))
            if running[step][unit] and left >= 0:
                total += marginal * min(mw, left)
                price, left = (marginal if left < mw else price), left - mw
        total += CAP * max(left, 0)
        prices.append(CAP if price is None else price)
    return total, np.array(prices)


def profit_after_commitment(demand, rivals, sold):
    """The first rival is always on. Of commitments that tie, the owner gets its favourite."""
    settings = itertools.product([(1, *on) for on in itertools.product((0, 1), repeat=2)], repeat=2)
    found = [cleared(demand, rivals, running, sold) for running in settings]
    least = min(cost for cost, _ in found)
    return max((prices - 10) @ sold for cost, prices in found if cost <= least + 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_a_grid_beats_the_exact_answer(seed):
    random = np.random.default_rng(seed)
    sizes, starts = 10 * random.integers(2, 6, 3), [0, *100 * random.integers(1, 30, 2)]
    rivals = list(zip(sizes, np.sort(random.integers(15, 90, 3)), starts, strict=True))
    demand = 10 * random.integers(3, 15, 2)
    result = responsive(market(demand, rivals, mine=50))
    grid = itertools.product(range(0, 51, 5), repeat=2)
    best = max(profit_after_commitment(demand, rivals, np.array(sold)) for sold in grid)
    assert result.attrs["bound"] >= best - 1e-3
    assert result.attrs["status"] == "optimal"
    paid = profit_after_commitment(demand, rivals, result["sold"].values.ravel())
    assert result.attrs["objective"] == approx(paid, rel=1e-4)


def many_rivals():
    return [(30, 20, 0), *((10, 30 + 3 * number, 200 + 20 * number) for number in range(11))]


def leave_commitments_no_time(monkeypatch):
    recommit = surviving.recommit
    monkeypatch.setattr(
        surviving, "recommit", lambda *given, start: recommit(*given[:3], 0.0, start=None)
    )


def test_a_commitment_that_runs_out_of_time_leaves_the_best_offer_so_far(monkeypatch):
    leave_commitments_no_time(monkeypatch)
    result = responsive(market([75, 118], many_rivals(), mine=40))
    assert result.attrs["status"] == "time_limit"
    # Only the quantities at cost came with a commitment. At cost the cheapest unit runs in full.
    assert result["sold"].values.ravel() == approx([40, 40], rel=1e-3)


def test_running_out_of_time_before_any_offer_is_a_failure(monkeypatch):
    leave_commitments_no_time(monkeypatch)
    with pytest.raises(pb.SolverError, match="no commitment of the generators"):
        responsive(market([75, 118], many_rivals(), mine=40), offers="schedule")


def test_another_failure_is_not_taken_for_the_time_limit_by_its_words(monkeypatch):
    def failing(*given, start):
        raise pb.SolverError("HiGHS refused the time limit")

    monkeypatch.setattr(surviving, "recommit", failing)
    with pytest.raises(pb.SolverError, match="refused"):
        responsive(market([75, 118], many_rivals(), mine=40))


def test_many_units_give_an_offer_that_survives_and_no_bound():
    rivals = many_rivals()
    result = responsive(market([75, 118], rivals, mine=40), gap=0.005)
    assert (result.attrs["status"], result.attrs["bound"]) == ("local", np.inf)
    assert result.attrs["objective"] >= result.attrs["at_cost_profit"] * (1 - 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"commitment": "later"}, "commitment must be one of"),
        ({"commitment": "responsive", "offers": "curve"}, "takes offers="),
        ({"stress": 3}, "a share under 1"),
        ({"stress": -0.1}, "stress"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pb.CaseError, match=message):
        pb.solve_bidding(idle_twin(), "me", **options)


def test_an_offer_on_a_cliff_says_so_and_is_stressed():
    # Selling 50 MW holds the price at 80; one MW more and it is 20.
    result = pb.solve_bidding(market([150], [(100, 20, 0), (200, 80, 0)]), "me", stress=0.1)
    assert (result.attrs["objective"], result.attrs["adverse_profit"]) == approx((3500, 500))
    assert result["cliff_loss"].item() == approx(3000)
    assert "on a cliff" in result.attrs["fragility"]
    # At 72 the dear rival undercuts the offer. With 15 MW less demand, only 35 MW are taken.
    expected = {"costs lower": 0, "costs higher": 3500, "demand lower": 2450, "demand higher": 3500}
    assert result["stressed_profit"].to_series().to_dict() == approx(expected, abs=1)


def test_an_offer_between_steps_is_not_fragile():
    result = pb.solve_bidding(market([150], [(100, 20, 0), (200, 80, 0)], mine=30), "me")
    assert result.attrs["adverse_profit"] == approx(result.attrs["objective"])
    assert "fragility" not in result.attrs


def test_reserve_that_a_stressed_market_leaves_is_held_and_unpaid():
    # The capacity sale is backed by 10 MW of reserve, which the rival undercuts at lower costs.
    case = market([50], [(200, 20, 0)], mine=10, cost=90).with_tables(
        reserves={"name": "spin", "requirement_mw": 20, "shortage_price": 100},
        reserve_offers={"unit": ["g0", "mine"], "product": ["spin"] * 2, "cost": [8, 1]},
    )
    auction = {"peak_mw": 300, "shortage_price": 50, "scarcity_times": list(case.time)}
    result = pb.solve_bidding(case.with_settings(capacity=auction), "me", stress=0.1)
    assert result["reserve_sold"].item() == approx(10)
    lost = result.attrs["objective"] - result["stressed_profit"].sel(stress="costs lower")
    assert lost == approx(10 * 8, abs=0.1)


def test_a_commitment_that_is_left_at_a_wide_gap_gives_no_profit(monkeypatch):
    exact = fragility.recommit
    monkeypatch.setattr(fragility, "recommit", lambda *given: replace(exact(*given), gap=0.05))
    with pytest.warns(pb.CaseWarning, match="No new unit commitment was finished"):
        result = pb.solve_bidding(idle_twin(), "me")
    assert "recommitted_profit" not in result.attrs


def test_a_large_case_withholds_as_far_as_the_commitment_stands():
    # At cost the owner sells 40 MW at 20. Selling 30 lifts the price to 28, and starts no unit.
    rivals = [(60, 20, 0), (20, 28, 0), *((10, 60 + number, 500) for number in range(11))]
    result = responsive(market([90], rivals, mine=40), gap=0.005, method="kkt")
    assert (result.attrs["status"], result.attrs["at_cost_profit"]) == ("local", approx(400))
    assert result.attrs["objective"] == approx(30 * (28 - 10))
