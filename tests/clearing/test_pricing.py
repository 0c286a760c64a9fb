"""Prices that are found on another thread, while the caller does something else."""

import threading

import highspy
import pytest
import xarray as xr
from small_cases import market, unit

import pybilevel as pb
from pybilevel.clearing import long_runs
from pybilevel.clearing.offers import Offer, clear_offers, pricing
from pybilevel.interruption import SOLVER_THREAD, UNWANTED
from pybilevel.model import partition
from pybilevel.model.market import build_market


def offered(case, mw):
    """The rivals' market, and an offer of `mw` in each step that it must take."""
    rivals = build_market(case, [])
    firm = xr.full_like(rivals.rows["energy_balance"], mw, dtype=float)
    return case, rivals, {"energy": Offer(firm, firm, 0 * firm)}


def three_hours():
    units = [unit("base", 50, 20), unit("twin", 50, 20), unit("peak", 40, 100)]
    return offered(market(units, [70, 110, 130]), 10)


def join_solvers():
    for thread in threading.enumerate():
        if thread.name.startswith(SOLVER_THREAD):
            thread.join()


def test_ties_in_price_are_broken_though_those_in_dispatch_are_not():
    # In the second hour the twins are just full, and any price from 20 to 100 would clear.
    with pricing(*three_hours()) as priced:
        assert priced().duals["energy_balance"].values.ravel().tolist() == [20, 20, 100]


def test_the_prices_are_those_of_a_whole_clearing_to_the_last_digit():
    given = offered(pb.example("pjm", scenarios=2).with_settings(capacity=None), 7)
    with pricing(*given) as priced:
        whole, alone = clear_offers(*given).duals, priced().duals
    assert whole.keys() == alone.keys()
    assert all(alone[name].identical(whole[name]) for name in whole)


def test_a_solvers_failure_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: None)
    with pytest.raises(pb.SolverError, match="HiGHS ended"), pricing(*three_hours()) as priced:
        priced()


def test_ctrl_c_leaves_the_remaining_hours_uncleared(ctrl_c, monkeypatch):
    runs, run, waiting = [], highspy.Highs.run, threading.Event()

    def pressing(highs):
        runs.append(run(highs))
        waiting.wait()
        ctrl_c()
        UNWANTED.get().wait()

    monkeypatch.setattr(highspy.Highs, "run", pressing)
    monkeypatch.setattr(partition, "_SMALL_SIZE", 0)
    with pytest.raises(KeyboardInterrupt), pricing(*three_hours()) as priced:
        waiting.set()
        priced()
    join_solvers()
    assert len(runs) == 1


def test_leaving_the_block_stops_a_large_lp_that_has_begun(monkeypatch):
    endings, run = [], highspy.Highs.run
    begun, left = threading.Event(), threading.Event()

    def late(highs):
        begun.set()
        left.wait()
        run(highs)
        endings.append(highs.getModelStatus())

    given = offered(pb.example("pjm", scenarios=1).with_settings(capacity=None), 7)
    monkeypatch.setattr(highspy.Highs, "run", late)
    monkeypatch.setattr(long_runs, "_LARGE_LP", 0)
    with pricing(*given):
        begun.wait()
    left.set()
    join_solvers()
    assert endings == [highspy.HighsModelStatus.kInterrupt]
