"""The owner [1]: its fleet, what it sells, its day-ahead schedule and its capacity obligation."""

from __future__ import annotations

import pandas as pd
from linopy import LinearExpression

from pybilevel.case import Case
from pybilevel.model.arrays import Arrays
from pybilevel.model.curves import demand_pieces, output_range
from pybilevel.model.fleet import Fleet, add_fleet
from pybilevel.model.obligation import Obligation, add_obligation
from pybilevel.model.reserves import charging_power, offer_limits
from pybilevel.model.sheet import WHOLE, Sheet, new_sheet, scaled, sum_by, summed
from pybilevel.program import Floats


def build_owner(case: Case, owner: str, obligation: Obligation | None = None) -> Arrays:
    """All of the owner's problem but its revenue, which the market's prices decide."""
    fleet = Fleet.of(case, [owner])
    buses, products = fleet.buses(case), fleet.products(case)
    with new_sheet(case) as sheet:
        supply = add_fleet(sheet, fleet, buses, products, one_way=True)
        least, most = energy_range(case, fleet, buses)
        energy = sheet.variable("sold_energy", sheet.over(buses, "bus"), least, most)
        sheet.constrain("energy_sold", sum(supply.energy, -energy), "=")
        delivery = firm = summed(energy)
        standby = 0 * delivery
        if len(products):
            limits = offer_limits(case, fleet.offers, fleet.generators, fleet.storage)
            limits = sum_by(limits, fleet.offers["product"], products)
            reserve = sheet.variable("sold_reserve", sheet.over(products, "product"), upper=limits)
            sheet.constrain("reserve_sold", sum(supply.reserve, -reserve), "=")
            rising = case.reserves.loc[products, "direction"] == "up"
            standby = summed(scaled(reserve, rising))
        if case.market["deviation_charge"] > 0 or obligation:
            firm = add_schedule(sheet, delivery, least.sum(axis=2), most.sum(axis=2))
        if obligation:
            add_obligation(
                sheet,
                fleet,
                obligation,
                delivery + standby,
                firm + standby,
                least.sum(axis=2).min(),
            )
        return sheet.arrays()


def energy_range(case: Case, fleet: Fleet, buses: pd.Index) -> tuple[Floats, Floats]:
    """The least and most that the fleet can put into each bus in each scenario and step."""
    least, most = (
        sum_by(mw, fleet.generators["bus"], buses) for mw in output_range(case, fleet.generators)
    )
    bids, load_bus = demand_pieces(case, fleet.loads), fleet.loads["bus"]
    shift = sum_by(fleet.loads["shift_mw"].to_numpy(), load_bus, buses)
    least -= sum_by(bids.upper, load_bus[bids.item], buses) + shift
    most -= sum_by(bids.lower, load_bus[bids.item], buses) - shift
    least -= sum_by(charging_power(fleet.storage), fleet.storage["bus"], buses)
    most += sum_by(fleet.storage["power_mw"].to_numpy(), fleet.storage["bus"], buses)
    return least, most


def add_schedule(
    sheet: Sheet, delivery: LinearExpression, least: Floats, most: Floats
) -> LinearExpression:
    """[17]: one schedule for all scenarios. Each MWh delivered above or below it is charged.

    Returns the schedule as each scenario sees it.
    """
    lowest, highest = least.min(axis=0)[:, None], most.max(axis=0)[:, None]
    schedule = sheet.variable("schedule", [sheet.case.time, WHOLE], lowest, highest)
    coords, charge = [*sheet.steps, WHOLE], sheet.case.market["deviation_charge"]
    above = sheet.variable("above_schedule", coords, cost=charge)
    below = sheet.variable("below_schedule", coords, cost=charge)
    planned = delivery - above + below
    sheet.constrain("adjustment", planned - sheet.in_every_scenario(schedule), "=")
    return planned
