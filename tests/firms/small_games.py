"""Markets small enough to solve on paper."""

import pybilevel as pb


def unit(name, owner, mw, cost, **more):
    return {"name": name, "owner": owner, "capacity_mw": mw, "marginal_cost": cost, **more}


def cournot(costs, steps=100, **parts):
    """Firms a, b, ... of one large unit each, facing the demand curve `price = 100 - MW`."""
    rate = parts.pop("emission_rate", 0)
    return pb.Case(
        generators=[
            unit(f"{owner}1", owner, 100, cost, emission_rate=rate)
            for owner, cost in zip("abcdefgh", costs, strict=False)
        ],
        loads={"name": "town", "demand_mw": 50, "elasticity": -1, "reference_price": 50},
        market={"price_cap": 200, "price_floor": 0, "demand_steps": steps},
        **parts,
    )


def fuels(**policy):
    """100 MW of demand. Gas replaces coal at 40 $/t, and biomass replaces gas at 80 $/t."""
    return pb.Case(
        generators=[
            unit("coal", "a", 100, 20, emission_rate=1.0),
            unit("gas", "b", 120, 40, emission_rate=0.5),
            unit("bio", "c", 60, 80, technology="renewable"),
        ],
        loads={"name": "town", "demand_mw": 100},
        market={"price_cap": 500, "price_floor": 0},
        policy=policy,
    )
