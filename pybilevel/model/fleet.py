"""The physics of generators, storage and loads: the same for the owner and for its rivals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from linopy import LinearExpression

from pybilevel.case import Case
from pybilevel.case.series import labels
from pybilevel.model.curves import demand_pieces, values_of
from pybilevel.model.generators import add_generators
from pybilevel.model.reserves import ReserveOffers
from pybilevel.model.sheet import Sheet, total
from pybilevel.model.storage import add_storage


@dataclass(frozen=True)
class Fleet:
    """Some of a case's units and loads."""

    generators: pd.DataFrame
    storage: pd.DataFrame
    loads: pd.DataFrame
    offers: pd.DataFrame

    @classmethod
    def of(cls, case: Case, owners: list[str], *, inverted: bool = False) -> Fleet:
        """What `owners` own or, if `inverted`, everything else."""
        generators, storage, loads = (
            table[table["owner"].isin(owners) != inverted]
            for table in (case.generators, case.storage, case.loads)
        )
        offers = case.reserve_offers
        offered = offers["unit"].isin([*generators.index, *storage.index]) & (offers["max_mw"] > 0)
        return cls(generators, storage, loads, offers[offered])

    def buses(self, case: Case) -> pd.Index:
        """The buses at which it trades, in the case's order."""
        used = {
            bus for table in (self.generators, self.storage, self.loads) for bus in table["bus"]
        }
        return labels([bus for bus in case.buses.index if bus in used], "bus")

    def products(self, case: Case) -> pd.Index:
        """The reserve products that it offers, in the case's order."""
        names = case.reserves.index
        return labels(names[names.isin(self.offers["product"])], "product")


@dataclass(frozen=True)
class Supply:
    """Terms that add up to a fleet's net energy by bus, and to its reserve by product."""

    energy: list[LinearExpression]
    reserve: list[LinearExpression]


def add_fleet(
    sheet: Sheet, fleet: Fleet, buses: pd.Index, products: pd.Index, *, one_way: bool
) -> Supply:
    """With `one_way`, a binary keeps storage from charging and discharging in the same step."""
    offers = ReserveOffers(sheet, fleet.offers, fleet.generators, fleet.storage)
    energy = []
    if len(fleet.generators):
        output = add_generators(sheet, fleet.generators, offers)
        energy.append(total(output, fleet.generators["bus"], buses))
    if len(fleet.storage):
        output = add_storage(sheet, fleet.storage, offers, one_way=one_way)
        energy.append(total(output, fleet.storage["bus"], buses))
    if len(fleet.loads):
        energy.append(-total(add_loads(sheet, fleet.loads), fleet.loads["bus"], buses))
    return Supply(energy, offers.by_product(products))


def add_loads(sheet: Sheet, loads: pd.DataFrame) -> LinearExpression:
    """What each load takes: its accepted bids, plus what it moves here from other steps."""
    bids = demand_pieces(sheet.case, loads)
    coords = sheet.over(loads.index, "load")
    accepted = sheet.variable(
        "consumption", sheet.over(bids.names, "bid"), bids.lower, bids.upper, cost=-bids.price
    )
    taken = total(accepted, bids.item, coords[-1])
    power = loads["shift_mw"].to_numpy()
    if not power.any():
        return taken
    shifting = power > 0
    demand = values_of(sheet.case, "demand", loads)
    shift = sheet.variable("shift", coords, -power, power * (demand >= 0), where=shifting)
    reach = np.minimum(loads["shift_mwh"], power * sheet.timeline.step_h * len(sheet.case.time))
    reach = np.outer(~sheet.timeline.last, reach)
    ahead = sheet.variable("served_ahead", coords, -reach, reach, where=shifting)
    moved = ahead - sheet.earlier(ahead) - shift * sheet.timeline.step_h
    sheet.constrain("shifted_energy", moved, "=", where=shifting)
    sheet.constrain("shift_within_demand", taken + shift, ">=", np.minimum(demand, 0), shifting)
    return taken + shift
