# The ways in which each block can clear against a curve: in a region, or on a face and a step.
# Links and steps are numbered from 0, as in the description of `Curve`.

"Prices closer than this are one level: an optimizer could not place a step between them."
const SAME_PRICE = 1.0e-5
const MOST_OUTCOMES = 5_000_000

"A polytope of a block's quantities with its prices, which needs `C[low] <= q <= C[high]`."
struct Outcome
    low::Int
    high::Int
    region::Region
end

"A curve's price `levels`, its link at the cap, and the axis that it has in each of its blocks."
struct Ladder
    curve::Curve
    levels::Vector{Float64}
    top::Int
    axes::Vector{Int}
end

"Each block's outcomes, its regions first, and each curve's ladder."
struct Outcomes
    program::Program
    ways::Vector{Vector{Outcome}}
    ladders::Vector{Ladder}
end

function curve_axes(curve::Curve, program::Program)
    blocks = program.blocks[curve.blocks]
    return Int[findfirst(==(column), it.columns) for (it, column) in zip(blocks, curve.columns)]
end

"Reach a little beyond each curve's quantity, as a face may lie at the very end of its range."
function widen!(domains::Vector{Domain}, program::Program)
    for curve in program.curves, (block, axis) in zip(curve.blocks, curve_axes(curve, program))
        (; lower, upper, normals, limits) = domains[block]
        margin = max(1.0e-3 * (upper[axis] - lower[axis]), 0.01)
        lower[axis] -= margin
        upper[axis] += margin
        limits .+= margin .* abs.(getindex.(normals, axis))
    end
    return domains
end

function Outcomes(mapped::Mapped, session::Session)
    ways = [[Outcome(0, 0, region) for region in map.regions] for map in mapped.maps]
    ladders = map(mapped.program.curves) do curve
        check_time(session)
        ladder = Ladder(curve, mapped)
        ways[curve.blocks] = outcomes_along(ladder, mapped.maps[curve.blocks])
        sum(length, ways) <= MOST_OUTCOMES ||
            throw(MethodUnsuited("the curves can clear in too many ways: use fewer scenarios"))
        return ladder
    end
    return Outcomes(mapped.program, ways, ladders)
end

function Ladder(curve::Curve, mapped::Mapped)
    axes, prices = curve_axes(curve, mapped.program), [curve.cap]
    for (map, axis) in zip(mapped.maps[curve.blocks], axes)
        append!(prices, region.prices[axis] for region in map.regions)
    end
    sort!(prices)
    levels = prices[[true; diff(prices) .> SAME_PRICE]]
    return Ladder(curve, levels, 2 * searchsortedlast(levels, curve.cap) - 1, axes)
end

level_of(ladder::Ladder, price::Float64) = searchsortedlast(ladder.levels, price) - 1

"Where two regions meet. `gain` spans what the dearer one pays more there, `span` the quantity."
struct Border
    cheap::Region
    dear::Region
    corners::Vector{Vector{Float64}}
    gain::NTuple{2, Float64}
    span::NTuple{2, Float64}
end

function borders(ladder::Ladder, regions::Vector{Region}, axis::Int)
    corners = [Set(region.corners) for region in regions]
    levels = [level_of(ladder, region.prices[axis]) for region in regions]
    dimension = count(eachindex(regions[1].prices)) do at
        return !allequal(corner[at] for region in regions for corner in region.corners)
    end
    found = Border[]
    for (i, cheap) in enumerate(regions), (j, dear) in enumerate(regions)
        levels[i] < levels[j] || continue
        shared = filter(in(corners[j]), cheap.corners)
        length(shared) >= dimension || continue
        gain = extrema(corner -> dot(dear.prices - cheap.prices, corner), shared)
        push!(found, Border(cheap, dear, shared, gain, extrema(corner -> corner[axis], shared)))
    end
    return found
end

function outcomes_along(ladder::Ladder, maps::Vector{PriceMap})
    each = [borders(ladder, map.regions, axis) for (map, axis) in zip(maps, ladder.axes)]
    # Between two levels, sales whose revenue rises with the price are best just under the upper.
    # So beyond the last border that would rather have a low price, no step is just over a level.
    falls, rises = Inf, -Inf
    if ladder.curve.steps === nothing
        every = reduce(vcat, each)
        falls = maximum((it.span[2] for it in every if it.gain[1] < -1.0e-9); init = -Inf)
        rises = minimum((it.span[1] for it in every if it.gain[2] > 1.0e-9); init = Inf)
    end
    return map(maps, ladder.axes, each) do (; regions), axis, own
        link(region) = 2 * level_of(ladder, region.prices[axis]) + 1
        ways = [Outcome(link(region), link(region), region) for region in regions]
        for (; cheap, dear, corners, span) in own
            for step in link(cheap):(min(link(dear), ladder.top) - 1)
                (isodd(step) ? span[1] <= falls : span[2] >= min(rises, falls)) || continue
                rise = dear.prices - cheap.prices
                share = clamp((ladder.levels[step ÷ 2 + 1] - cheap.prices[axis]) / rise[axis], 0, 1)
                level = cheap.level + share * (dear.level - cheap.level)
                region = Region(cheap.prices + share * rise, level, corners)
                push!(ways, Outcome(step, step + 1, region))
            end
        end
        return ways
    end
end

"The prices just under and just over each level, in order."
function step_prices(ladder::Ladder)
    (; levels, curve) = ladder
    margin = min.([curve.tick; diff(levels) / 3; curve.tick], curve.tick)
    return [
        x
        for (at, level) in enumerate(levels)
        for x in (level - margin[at], level + margin[at + 1])
    ]
end

"""
The `(price, quantity)` of the simplest staircase through the `chosen` outcomes of a curve's
blocks. A rise that no block places lies midway between its neighbours, and the ends are flat.
"""
function staircase(ladder::Ladder, chosen::Vector{Outcome}, values::Vector{Float64})
    curve, prices, flat = ladder.curve, step_prices(ladder), 1.0e-6
    sold, places = values[curve.columns], [outcome.low + outcome.high for outcome in chosen]
    stairs = [(-Inf, minimum(sold[places .== minimum(places)]))]
    height() = stairs[end][2]
    raise_last!(quantity) = stairs[end] = (stairs[end][1], max(height(), quantity))
    highest, previous, open_ended = prices[ladder.top], -Inf, false
    for place in sort!(unique(places))
        on_step, (least, most) = isodd(place), extrema(sold[places .== place])
        price = on_step ? prices[place ÷ 2 + 1] : ladder.levels[place ÷ 4 + 1]
        # A step that sets a price may go on rising until the next point.
        open_ended && (curve.steps !== nothing || !on_step) && raise_last!(least)
        rises = (on_step ? most : least) > height() + flat
        rises &&
            push!(stairs, on_step ? (price, most) : (min((previous + price) / 2, highest), least))
        previous, open_ended = price, rises && on_step
    end
    if curve.least_end !== nothing && values[curve.least_end] > height() + flat
        has_room = stairs[end][1] < highest && length(stairs) - 1 != curve.steps
        has_room && push!(stairs, (highest, height()))
        raise_last!(values[curve.least_end])
    end
    return stairs
end
