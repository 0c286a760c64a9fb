# Where each scenario clears on an offer curve, and the LP rows that keep it there as MW change.

"How a curve's `members` clear at `firm` quantities; the `steps` that may rise, and those that do."
struct Cleared
    members::Vector{Clearing}
    firm::Vector{Float64}
    steps::Vector{Int}
    rising::Vector{Int}
end

"A curve that sells `quantities[1]` at any price, and the next of them at each step."
function Cleared(
    markets::Markets,
    steps::Vector{Int},
    quantities::Vector{Float64},
    firm::Vector{Float64},
)
    members = map(markets.members) do market
        return clearing(markets, ResidualDemand(markets, market, firm), steps, quantities)
    end
    rising, is_limited = rising_steps(steps, quantities), markets.curve.steps !== nothing
    return Cleared(members, firm, is_limited ? rising : collect(1:length(markets.steps)), rising)
end

"""
A staircase, moved to allowed steps and whole lots. With `outwards`, a rise between two steps goes
to the one that pays the leader more.
"""
function Cleared(markets::Markets, stairs::Staircase, values::Vector{Float64}; outwards = false)
    allowed, lot = markets.steps.price, markets.curve.lot
    steps, quantities = Int[], [stairs[1][2]]
    for (price, quantity) in stairs[2:(isempty(allowed) ? 1 : end)]
        step = argmin(at -> abs(allowed[at] - price), eachindex(allowed))
        if outwards
            search = quantities[end] >= 0 ? searchsortedfirst : searchsortedlast
            step = clamp(search(allowed, price), 1, length(allowed))
        end
        step in steps ? pop!(quantities) : push!(steps, step)
        push!(quantities, quantity)
    end
    firm = whole_lots.(values[firm_columns(markets)], lot)
    return Cleared(markets, steps, whole_lots.(quantities, lot), firm)
end

"""
The rising `quantities` that a curve's members lie on, in lots if it has them. `links` says how many
steps lie under each. `lots` are all the variables that count lots.
"""
struct Chain
    links::Vector{Int}
    quantities::Vector{VariableRef}
    lots::Vector{VariableRef}
end

function add_revenue!(
    earnings::Earnings,
    y::Vector{VariableRef},
    markets::Markets,
    cleared::Cleared,
)
    for (market, clearing) in zip(markets.members, cleared.members)
        add_terms!(earnings[market.scenario], market.hours * clearing.prices, y[market.columns])
    end
    return
end

"The member stays in its region while `normal' sold <= limit`, and `on_face` while they are equal."
struct Wall
    normal::Vector{Float64}
    limit::Float64
    on_face::Bool
end

function walls_around(market::Market, clearing::Clearing, lot::Float64)
    walls = Wall[]
    for pair in market.pairs
        pair[1] == clearing.dear || continue
        normal = Float64[wall(market, pair, axis) for axis in eachindex(market.axes)]
        scale, on_face = maximum(abs, normal), pair[2] == clearing.cheap
        scale > 0 || continue
        # A face's far side pays `normal' sold` less, and on the face that equals its limit.
        most = limit(market, pair) / scale
        if lot > 0 && !on_face
            # Where it pays more, only a whole lot on the very face would leave the price to luck.
            may_tie = length(normal) > 1 || abs(most / lot - round(most / lot)) < 1.0e-8
            most -= (most > 1.0e-8 * lot || (may_tie && most < -lot / 2)) * LOT_MARGIN * lot
        end
        push!(walls, Wall(normal ./= scale, most, on_face))
    end
    return walls
end

"With a variable as `stray`, the member may leave its region or face by that much."
function keep_in_region!(
    model::Model,
    sold,
    stray::Union{Nothing, VariableRef},
    market::Market,
    clearing::Clearing,
    lot::Float64,
)
    for (; normal, limit, on_face) in walls_around(market, clearing, lot)
        activity = terms_of(normal, sold)
        if stray === nothing
            add_row!(model, activity, on_face ? limit : -Inf, limit)
        else
            add_row!(model, push!(copy(activity), term(-1.0, stray)), -Inf, limit)
            on_face && add_row!(model, push!(activity, term(1.0, stray)), limit, Inf)
        end
    end
    return
end

"How many of the `steps` lie under each member's price, and how many not over it."
function links(markets::Markets, members::Vector{Clearing}, steps::Vector{Int})
    ranks = markets.steps.rank[steps]
    return map(markets.members, members) do market, (; dear, step)
        under = step == NO_STEP ?
            steps_under(market, dear, ranks) :
            searchsortedfirst(steps, step) - 1
        return (under, under + (step != NO_STEP))
    end
end

function keep_on_curve!(
    model::Model,
    y,
    markets::Markets,
    members::Vector{Clearing},
    steps::Vector{Int},
)
    curve, between = markets.curve, links(markets, members, steps)
    numbers = unique!(sort!(vcat(first.(between), last.(between), length(steps))))
    chain = VariableRef[@variable(model) for _ in numbers]
    unit, margin = curve.lot > 0 ? curve.lot : 1.0, LOT_MARGIN * curve.lot
    for (column, (low, high)) in zip(curve.columns, between)
        link(number) = chain[searchsortedfirst(numbers, number)]
        over(number) = [term(1.0, y[column]), term(-unit, link(number))]
        low == high ? add_row!(model, over(low), 0.0, 0.0) : add_row!(model, over(low), margin, Inf)
        low == high || add_row!(model, over(high), -Inf, -margin)
    end
    foreach(at -> add_row!(model, chain[at] - chain[at - 1], 0.0, Inf), 2:length(chain))
    curve.least_end === nothing || add_row!(model, unit * chain[end] - y[curve.least_end], 0.0, Inf)
    curve.lot > 0 || return Chain(numbers, chain, VariableRef[])
    firm = VariableRef[add_lots!(model, y[column], curve.lot) for column in firm_columns(markets)]
    return Chain(numbers, chain, vcat(chain, firm))
end

"A variable that counts the lots in a quantity. It is not yet held to whole numbers."
function add_lots!(model::Model, quantity::VariableRef, lot::Float64)
    lots = @variable(model)
    add_row!(model, quantity - lot * lots, 0.0, 0.0)
    return lots
end
