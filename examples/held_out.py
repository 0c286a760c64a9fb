"""Deterministic, stochastic and robust offers on RTS-GMLC, judged on days that they have not seen.

    python examples/held_out.py PATH/TO/RTS-GMLC

A firm owns the wind farm at bus 303 and a battery beside it. For each delivery day, a scenario is
the wind forecast plus the forecast errors of another day. Offers are made from the forecast alone,
or from some of those days, and are then settled on the others.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pybilevel as pb

OWNER = "firm"
BATTERY = {
    "name": "battery",
    "owner": OWNER,
    "bus": "303",
    "power_mw": 100,
    "energy_mwh": 400,
    "charge_efficiency": 0.93,
    "discharge_efficiency": 0.93,
}


def read_day(folder: str, day: str, scenarios: int | None, charge: float) -> pb.Case:
    with warnings.catch_warnings():
        # The reader lists the parts of the data that it leaves out, which are the same each day.
        warnings.simplefilter("ignore", pb.CaseWarning)
        case = pb.read_rts_gmlc(folder, start=day, scenarios=scenarios, reserves="none")
    case = case.with_owner(OWNER, "303_WIND_1").with_rows(storage=BATTERY)
    return case.with_settings(market={"deviation_charge": charge})


def compare(day: str, options: argparse.Namespace) -> pd.DataFrame:
    """The profit of each way of offering, on each held-out day."""
    case = read_day(options.folder, day, options.seen + options.unseen, options.charge)
    names = list(case.scenarios.index)
    seen = case.select(scenario=names[: options.seen])
    unseen = case.select(scenario=names[options.seen :])
    ways = {
        "deterministic": (read_day(options.folder, day, None, options.charge), None),
        "stochastic": (seen, None),
        "robust": (seen, pb.Wasserstein(options.radius)),
    }
    profits = {}
    for name, (known, risk) in ways.items():
        bid = pb.solve_bidding(known, OWNER, offers=options.offers, risk=risk)
        earned = pb.evaluate(bid, unseen)
        profits[name] = earned["profit"].sel(owner=OWNER).to_series()
        print(
            f"{day} {name:>13}: expected {bid.expected_profit:9,.0f} $ (gap {bid.gap:.1%}), "
            f"earned {earned.expected_profit:9,.0f} $",
            flush=True,
        )
    return pd.DataFrame(profits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="RTS-GMLC's folder, which holds SourceData")
    parser.add_argument(
        "--days", nargs="+", default=["2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15"]
    )
    parser.add_argument("--seen", type=int, default=8, help="days of errors to offer from")
    parser.add_argument("--unseen", type=int, default=16, help="days of errors to hold out")
    parser.add_argument("--offers", default="quantity", choices=["quantity", "schedule", "curve"])
    parser.add_argument("--radius", type=float, default=0.2, help="of the robust offers")
    parser.add_argument("--charge", type=float, default=10, help="$/MWh off the schedule")
    options = parser.parse_args()

    profit = pd.concat({day: compare(day, options) for day in options.days})
    gain = profit.sub(profit["deterministic"], axis=0)
    table = {
        "mean $": profit.mean(),
        "mean of each day's worst $": profit.groupby(level=0).min().mean(),
        "gain $": gain.mean(),
        # The delivery days are fixed, and only the held-out errors are a sample.
        "its standard error $": np.sqrt((gain.groupby(level=0).sem() ** 2).sum())
        / len(options.days),
    }
    print(pd.DataFrame(table).round().to_string(float_format="{:,.0f}".format))
    print(f"The highest mean on held-out days: {profit.mean().idxmax()}")


if __name__ == "__main__":
    main()
