# The owner's cost of delivering a quantity in one time step, given multipliers for the others.
#
# The units add up to the quantity, so this is a merit order, with one for each of their modes.

"Each column `x` is charged `price * x + penalty * metric / 2 * (x - centre)^2`."
struct Terms
    price::Vector{Float64}
    metric::Vector{Float64}
    centre::Vector{Float64}
    penalty::Float64
end

stiffness(terms::Terms, column::Int) = terms.penalty * terms.metric[column]

@inline function charge(terms::Terms, column::Int, value::Float64)
    return terms.price[column] * value +
        stiffness(terms, column) / 2 * (value - terms.centre[column])^2
end

"The value within these limits that is charged least."
function cheapest(terms::Terms, column::Int, lower::Float64, upper::Float64)
    terms.penalty == 0 && return terms.price[column] < 0 ? upper : lower
    return clamp(
        terms.centre[column] - terms.price[column] / stiffness(terms, column),
        lower,
        upper,
    )
end

"From its `knot` to the next, a cost is `cost + slope * d + curvature * d^2` at the distance `d`."
struct Piece
    knot::Float64
    cost::Float64
    slope::Float64
    curvature::Float64
end

@inline function cost_at(piece::Piece, quantity::Float64)
    beyond = quantity - piece.knot
    return piece.cost + beyond * (piece.slope + beyond * piece.curvature)
end

"""
A convex cost in the quantity for each mode, as its `pieces`. The first and the last lie outside the
units' range, and rise by `steep` for each unit, which stands in for no delivery.
"""
struct DeliveryCost
    units::Units
    steep::Float64
    # Over (piece, mode), with room to spare: each mode has its own count.
    pieces::Matrix{Piece}
    counts::Vector{Int}
    # Over (unit, mode): the marginal cost at the unit's lower limit.
    marginal::Matrix{Float64}
    # A marginal cost at which a unit starts or stops to move, and that unit, negative if it stops.
    events::Vector{Tuple{Float64, Int}}
end

function DeliveryCost(units::Units, steep::Float64)
    most, modes = 2 * length(units.columns), size(units.lower, 2)
    pieces = fill(Piece(0.0, 0.0, 0.0, 0.0), most + 2, modes)
    return DeliveryCost(
        units,
        steep,
        pieces,
        zeros(Int, modes),
        zero(units.lower),
        fill((0.0, 0), most),
    )
end

@inline pieces_of(cost::DeliveryCost, mode::Int) = @inbounds view(
    cost.pieces,
    1:cost.counts[mode],
    mode,
)

@inline each_mode(cost::DeliveryCost) = (pieces_of(cost, mode) for mode in eachindex(cost.counts))

"How fast a unit's marginal cost rises with what it delivers."
bend(units::Units, terms::Terms, unit::Int) = stiffness(terms, units.columns[unit]) /
    units.factor[unit]^2

"Put an event in its place among the first `at`, the last of which is free."
@inline function insert_sorted!(
    events::Vector{Tuple{Float64, Int}},
    at::Int,
    event::Tuple{Float64, Int},
)
    @inbounds while at > 1 && events[at - 1][1] > event[1]
        events[at] = events[at - 1]
        at -= 1
    end
    return events[at] = event
end

"A mode's events, in order."
@inline function merit_order!(cost::DeliveryCost, terms::Terms, mode::Int)
    (; units, events) = cost
    count = 0
    @inbounds for (unit, column) in enumerate(units.columns)
        factor, lower, rise = units.factor[unit], units.lower[unit, mode], bend(units, terms, unit)
        marginal = terms.price[column] / factor + rise * (lower - terms.centre[column] * factor)
        cost.marginal[unit, mode], width = marginal, units.upper[unit, mode] - lower
        width > 0 || continue
        insert_sorted!(events, count += 1, (marginal, unit))
        terms.penalty > 0 && insert_sorted!(events, count += 1, (marginal + rise * width, -unit))
    end
    return view(events, 1:count)
end

"Work out the pieces under these terms."
function reprice!(cost::DeliveryCost, terms::Terms)
    units = cost.units
    @inbounds for mode in eachindex(cost.counts)
        knot, total, rate = units.offset, 0.0, 0.0
        for (unit, column) in enumerate(units.columns)
            knot += units.lower[unit, mode]
            total += charge(terms, column, units.lower[unit, mode] / units.factor[unit])
        end
        for (at, column) in enumerate(units.binaries)
            total += charge(terms, column, units.modes[at, mode])
        end
        count = 1
        cost.pieces[count, mode] = Piece(knot, total, -cost.steep, 0.0)
        events = merit_order!(cost, terms, mode)
        for (at, (from, unit)) in enumerate(events)
            if terms.penalty == 0
                to, run = from, units.upper[unit, mode] - units.lower[unit, mode]
            else
                rate += sign(unit) / bend(units, terms, abs(unit))
                to = events[min(at + 1, end)][1]
                run = greater(rate, 0.0) * (to - from)
            end
            run > 0 || continue
            cost.pieces[count += 1, mode] = Piece(
                knot,
                total,
                from,
                run > 1.0e-9 ? (to - from) / 2run : 0.0,
            )
            knot, total = knot + run, total + run * (from + to) / 2
        end
        cost.pieces[count + 1, mode] = Piece(knot, total, cost.steep, 0.0)
        cost.counts[mode] = count + 1
    end
    return cost
end

@inline function piece_at(pieces::AbstractVector{Piece}, quantity::Float64)
    at = 1
    @inbounds while at < length(pieces) && pieces[at + 1].knot < quantity
        at += 1
    end
    return at
end

@inline cost_at(pieces::AbstractVector{Piece}, quantity::Float64) = cost_at(
    pieces[piece_at(pieces, quantity)],
    quantity,
)

"The cost of the cheapest mode."
@inline function cost_at(cost::DeliveryCost, quantity::Float64)
    least = Inf
    for pieces in each_mode(cost)
        least = lesser(least, cost_at(pieces, quantity))
    end
    return least
end

"The same for each of some rising quantities, written into `least`."
function costs_at!(least::Vector{Float64}, cost::DeliveryCost, quantities::Vector{Float64})
    fill!(least, Inf)
    @inbounds for pieces in each_mode(cost)
        point = 1
        for (at, piece) in enumerate(pieces)
            ending = at < length(pieces) ? pieces[at + 1].knot : Inf
            while point <= length(quantities) && quantities[point] <= ending
                least[point] = lesser(least[point], cost_at(piece, quantities[point]))
                point += 1
            end
        end
    end
    return least
end

"The most that `price * q` exceeds a linear cost by, for any `q` within the limits."
@inline function best_margin(cost::DeliveryCost, price::Float64, lower::Float64, upper::Float64)
    best = -Inf
    @inbounds for pieces in each_mode(cost)
        at = piece_at(pieces, lower)
        while at < length(pieces) && pieces[at].slope < price && pieces[at + 1].knot < upper
            at += 1
        end
        piece = pieces[at]
        quantity = piece.slope < price ? upper : at == 1 ? lower : greater(lower, piece.knot)
        best = greater(best, price * quantity - cost_at(piece, quantity))
    end
    return best
end

"Write into `values` the units and binaries that deliver the quantity."
function dispatch!(values::Vector{Float64}, cost::DeliveryCost, terms::Terms, quantity::Float64)
    units = cost.units
    mode = argmin(at -> cost_at(pieces_of(cost, at), quantity), eachindex(cost.counts))
    pieces = pieces_of(cost, mode)
    deliver!(unit, added) = values[units.columns[unit]] = clamp(
        units.lower[unit, mode] + added,
        units.lower[unit, mode],
        units.upper[unit, mode],
    ) /
        units.factor[unit]
    if terms.penalty == 0
        foreach(unit -> deliver!(unit, 0.0), eachindex(units.columns))
        left = quantity - pieces[1].knot
        for (_, unit) in merit_order!(cost, terms, mode)
            deliver!(unit, left)
            left -= units.upper[unit, mode] - units.lower[unit, mode]
        end
    else
        piece = pieces[piece_at(pieces, quantity)]
        marginal = piece.slope + 2 * piece.curvature * (quantity - piece.knot)
        # Outside their range the units stay at an end, however the penalty pulls.
        quantity <= pieces[1].knot && (marginal = -Inf)
        quantity >= pieces[end].knot && (marginal = Inf)
        for unit in eachindex(units.columns)
            deliver!(unit, (marginal - cost.marginal[unit, mode]) / bend(units, terms, unit))
        end
    end
    for (at, column) in enumerate(units.binaries)
        values[column] = units.modes[at, mode]
    end
    return
end
