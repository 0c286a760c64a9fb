import warnings

import numpy as np
import pandas as pd
import pytest

import pybilevel as pb


@pytest.fixture
def pypsa():
    """PyPSA, whose warnings about its own future are not ours to fail on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", pb.CaseWarning)
        yield pytest.importorskip("pypsa")


def meshed(pypsa, seed, step_h=1):
    rng = np.random.default_rng(seed)
    net = pypsa.Network()
    net.set_snapshots(pd.date_range("2026-07-01", periods=6, freq=f"{step_h}h"))
    net.snapshot_weightings[:] = step_h
    net.add("Carrier", "gas", co2_emissions=0.2)
    net.add("Bus", ["a", "b", "c", "007"], v_nom=[380, 380, 220, 220])
    net.add("Line", "1", bus0="a", bus1="b", x=12, s_nom=100, s_max_pu=rng.uniform(0.4, 0.9, 6))
    net.add("Line", "2", bus0="c", bus1="007", x=5, s_nom=90, s_max_pu=0.7)
    net.add("Transformer", "1", bus0="b", bus1="c", x=0.02, s_nom=150, tap_ratio=1.1)
    net.add("Transformer", "2", bus0="a", bus1="007", x=0.03, s_nom=80, phase_shift=0.2)
    net.add("Link", "dc", bus0="c", bus1="a", p_nom=20, p_min_pu=-0.5)
    net.add("Generator", "wind", bus="a", p_nom=200, p_max_pu=rng.random(6), owner="vpp")
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_down": 0.2}
    net.add("Generator", "coal", bus="a", p_nom=100, marginal_cost=18, p_min_pu=0.1, **ramps)
    for bus in net.buses.index:
        cost = rng.uniform(25, 80, 6)
        net.add(
            "Generator",
            f"gas {bus}",
            bus=bus,
            p_nom=300,
            marginal_cost=cost,
            carrier="gas",
            efficiency=0.5,
        )
        net.add("Load", bus, bus=bus, p_set=rng.uniform(30, 120, 6))
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.8}
    net.add("StorageUnit", "pump", bus="c", p_nom=15, max_hours=2, marginal_cost=2, **losses)
    net.add("Store", "tank", bus="b", e_nom=12)
    return net


def solve(net):
    assert net.optimize(log_to_console=False)[1] == "optimal"


@pytest.mark.parametrize(("seed", "step_h"), [(0, 1), (1, 2)])
def test_prices_and_cost_are_pypsas(pypsa, tmp_path, seed, step_h):
    net = meshed(pypsa, seed, step_h)
    net.export_to_csv_folder(tmp_path)
    with pytest.warns(pb.CaseWarning, match="split over charge and discharge"):
        case, from_folder = pb.from_pypsa(net), pb.read_case(tmp_path)
    assert case == from_folder
    assert case.generators.loc["wind", "owner"] == "vpp"
    assert case.generators.loc["gas a", "emission_rate"] == 0.4
    solve(net)
    result, expected = pb.solve_market(case), net.buses_t.marginal_price
    assert np.ptp(expected.to_numpy(), axis=1).max() > 1
    assert result["price"].sel(bus=list(expected)).values[0] == pytest.approx(
        expected.to_numpy(), abs=1e-6
    )
    assert result["production_cost"].item() == pytest.approx(net.objective)


def test_commitment_and_line_types_cost_the_same(pypsa):
    net = pypsa.Network()
    net.set_snapshots(range(5))
    net.add("Bus", ["a", "b"], v_nom=380)
    for name, length in (("short", 10), ("long", 30)):
        net.add(
            "Line",
            name,
            bus0="a",
            bus1="b",
            type="Al/St 240/40 4-bundle 380.0",
            length=length,
            s_nom=60,
        )
    lumps = {"p_min_pu": 0.4, "start_up_cost": 300, "stand_by_cost": 20, "min_down_time": 2}
    net.add("Generator", "coal", bus="a", p_nom=100, marginal_cost=10, committable=True, **lumps)
    net.add("Generator", "gas", bus="b", p_nom=200, marginal_cost=50)
    net.add("Load", "city", bus="b", p_set=[90, 10, 50, 100, 70])
    case = pb.from_pypsa(net)
    assert not net.lines["x"].any()  # The user's network is left as it was.
    solve(net)
    assert pb.solve_market(case)["production_cost"].item() == pytest.approx(net.objective)


def test_what_would_change_prices_is_refused_or_said(pypsa):
    net = meshed(pypsa, 0)
    net.links["efficiency"] = 0.9
    net.storage_units["cyclic_state_of_charge"] = True
    net.generators.loc["wind", "p_nom_extendable"] = True
    net.generators.loc["gas b", "active"] = False
    net.add("GlobalConstraint", "co2", constant=100)
    names = (
        "efficiency of links dc",
        "cyclic_state_of_charge",
        "p_nom_extendable",
        "constraints co2",
    )
    with pytest.raises(pb.CaseError) as error:
        pb.from_pypsa(net)
    with pytest.warns(pb.CaseWarning, match="not active: gas b") as caught:
        assert "gas b" not in pb.from_pypsa(net, approximate=True).generators.index
    assert len(error.value.faults) == len(names)
    assert all(name in str(error.value) and name in str(caught[-1].message) for name in names)


def test_a_folder_needs_no_pypsa_and_its_slips_are_named(tmp_path):
    files = {
        "buses": "name\na",
        "snapshots": ",snapshot\n0,2026-07-01 00:00\n1,2026-07-01 01:00",
        "generators": "name,bus,p_nom,marginal_cost\ng,a,10,5",
        "loads": "name,bus\nd,a",
        "loads-p_set": ",d\n0,1\n1,2",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert pb.solve_market(pb.from_pypsa(tmp_path))["production_cost"].item() == pytest.approx(15)
    for text, cause in (
        (",D\n0,1\n1,2", "not in loads"),
        (",d\n0,1\n1,", "needed"),
        (",d\n0,1", "rows"),
    ):
        (tmp_path / "loads-p_set.csv").write_text(text)
        with pytest.raises(pb.CaseError, match=cause):
            pb.from_pypsa(tmp_path)
    with pytest.raises(pb.CaseError, match="expected a PyPSA network"):
        pb.from_pypsa({})
