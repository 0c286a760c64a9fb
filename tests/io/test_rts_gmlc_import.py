import numpy as np
import pandas as pd
import pytest

import pybilevel as pb
from pybilevel.model.curves import is_committed

pytestmark = pytest.mark.filterwarnings("ignore::pybilevel.CaseWarning")


@pytest.fixture(scope="module")
def root(shared):
    return shared / "data" / "rts-gmlc"


def raw(root, name):
    return pd.read_csv(root / "timeseries_data_files" / f"{name}.csv")


def test_the_default_day_has_separate_hours_and_says_what_it_lacks(root):
    with pytest.warns(pb.CaseWarning, match=r"(?s)ramp limits.*start-up.*own storage") as caught:
        case = pb.read_case(root)
    assert len(caught) == 1
    assert (len(case.buses), len(case.lines), len(case.time)) == (73, 121, 24)
    assert case.storage.empty and not is_committed(case.generators).any()
    assert np.isinf(case.generators["ramp_mw"]).all()
    assert case.reserves["zone"].to_dict() == {f"Spin_Up_R{n}": str(n) for n in (1, 2, 3)}
    assert {"wind", "solar", "hydro"} < set(case.generators["technology"])
    result = pb.solve_market(case)
    load = raw(root, "Load/DAY_AHEAD_regional_Load")[["1", "2", "3"]].sum(axis=1)[:24]
    assert result["dispatch"].sum("unit").values.ravel() == pytest.approx(load.to_numpy())


def test_a_year_with_everything(root):
    options = {"ramps": True, "commitment": True, "storage": True, "reserves": "all"}
    case = pb.read_rts_gmlc(root, days=366, **options)
    assert len(case.time) == 8784
    unit, steps = case.generators.loc["101_CT_1"], case.cost_steps.query("unit == '101_CT_1'")
    assert unit[["min_mw", "ramp_mw", "forced_outage_rate", "mean_repair_h"]].tolist() == [
        8,
        180,
        0.1,
        50,
    ]
    # The same unit's points and start-up cost in MATPOWER's case_RTS_GMLC.
    cost = unit["no_load_cost"] + np.cumsum(
        [12 * unit["marginal_cost"], *4 * steps["marginal_cost"]]
    )
    assert cost == pytest.approx([1477.23196, 1869.51562, 2298.06357])
    assert unit["startup_cost"] == pytest.approx(51.747)
    assert unit["emission_rate"] == pytest.approx(2298.06357 / 10.3494 / 20 * 160 / 2204.6226)
    store = case.storage.loc["313_STORAGE_1"]
    assert (store["energy_mwh"], store["charge_efficiency"] ** 2) == pytest.approx((150, 0.85))
    flex = raw(root, "Reserves/DAY_AHEAD_regional_Flex_Up").iloc[:, 3:].to_numpy().ravel()
    assert (case.values("requirement").sel(product="Flex_Up").values.ravel() == flex).all()


def test_scenarios_add_another_days_error_to_every_farm(root):
    def read(seed):
        return pb.read_rts_gmlc(root, start="2020-07-15", scenarios=4, seed=seed, reserves="none")

    case = read(1)
    assert case == read(1) != read(2)
    farms = ["309_WIND_1", "317_WIND_1", "303_WIND_1", "122_WIND_1"]
    capacity = case.generators["capacity_mw"][farms].to_numpy()
    forecast = raw(root, "WIND/DAY_AHEAD_wind")[farms].to_numpy().reshape(366, 24, 4)
    actual = raw(root, "WIND/REAL_TIME_wind")[farms].to_numpy().reshape(366, 24, 12, 4).mean(axis=2)
    today = pd.Timestamp("2020-07-15").day_of_year - 1
    possible = np.clip((forecast[today] + actual - forecast) / capacity, 0, 1)
    drawn = case.values("availability").sel(unit=farms).values
    distance = np.abs(drawn[:, None] - possible).max(axis=(2, 3))
    assert distance.min(axis=1).max() < 1e-9
    assert len(set(distance.argmin(axis=1)) - {today}) == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "2020-12-31", "days": 10**9}, "to 2020-12-31, so it has no 2021-01-01"),
        ({"start": "July"}, "start must be a date"),
        ({"days": 0}, "days must be"),
        ({"scenarios": 400}, "at most 365"),
        ({"reserves": "some"}, "spinning, all, none"),
    ],
)
def test_bad_options(root, options, cause):
    with pytest.raises(pb.CaseError, match=cause):
        pb.read_rts_gmlc(root, **options)


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(pb.CaseError, match="not RTS-GMLC"):
        pb.read_rts_gmlc(tmp_path)
