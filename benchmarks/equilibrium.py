"""Time equilibria on the ieee118 example over 24 hours, and merge its firms step by step.

Usage: python benchmarks/equilibrium.py [SCENARIOS [STARTS [FIRMS ...]]]

The same seven plants are held by 7, 5, 3 or 2 firms. The other plants offer at cost, and the
battery is held at its competitive dispatch.
"""

import sys
import time

import xarray as xr

import pybilevel as pb

#: The buses of each firm's plants, by the number of firms. Five is the example as it comes.
OWNERSHIP = {
    7: ["10", "26", "49", "61", "80", "89", "100"],
    5: ["10 26", "49 61", "80", "89", "100"],
    3: ["10 26", "49 61 80", "89 100"],
    2: ["10 26 49", "61 80 89 100"],
}


def owned(case: pb.Case, count: int) -> tuple[pb.Case, list[str]]:
    firms = [f"owner_{number}" for number in range(1, count + 1)]
    for firm, buses in zip(firms, OWNERSHIP[count], strict=True):
        units = case.generators
        case = case.with_owner(firm, units.index[units["bus"].isin(buses.split())])
    return case, firms


def report(result: xr.Dataset, firms: list[str]) -> None:
    mean = result.drop_dims("start").sel(owner=firms).mean("scenario")
    print(
        f"  {result.status}; {float(result.converged.mean()):.0%} of the steps converged; starts: "
        f"{', '.join(result.start_status.values)}; verified {result.verified}\n"
        f"  regret {mean.regret.sum():,.0f} $ in all, at most {result.gap:.2%} of a firm's profit\n"
        f"  profit {mean.profit.sum():,.0f} $, at cost {mean.competitive_profit.sum():,.0f} $\n"
        f"  markup {mean.markup.mean():.1f} $/MWh, HHI {mean.hhi.mean():.0f}, dispersion "
        f"{mean.price_dispersion.mean():.1f} $/MWh, at cost "
        f"{mean.competitive_price_dispersion.mean():.1f}\n"
        f"  transfer {mean.consumer_transfer:,.0f} $, deadweight {mean.deadweight_loss:,.0f} $",
        flush=True,
    )


def main(scenarios: int = 1, starts: int = 3, *counts: int) -> None:
    example = pb.example("ieee118", scenarios=scenarios)
    for count in counts or OWNERSHIP:
        case, firms = owned(example, count)
        wall, cpu = time.perf_counter(), time.process_time()
        result = pb.solve_equilibrium(case, firms, starts=starts, engine="highs", time_limit=300)
        print(
            f"{count} firms: {time.perf_counter() - wall:.0f} s, "
            f"{time.process_time() - cpu:.0f} s of CPU, {result.best_responses} best replies"
        )
        report(result, firms)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
