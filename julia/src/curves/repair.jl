# Repair offer curves that sell slightly more or less than the owner's units can deliver.
#
# One LP finds deliverable quantities, and lets members leave the places where they cleared at a
# charge. Another region is cheap, as it only changes the price. Another part of the curve is dear,
# as the market would then take a quantity other than the one planned.

"The charges for each unit that a member strays, as multiples of the usual price in its hours."
const OFF_REGION = 0.5
const OFF_CURVE = 100.0
"""
Two rules of HiGHS's presolve are switched off. The aggregator makes the LP denser, and doubles its
time. The search for parallel columns is slow among the stretches of a charge.
"""
const SPARSE_PRESOLVE = "presolve_rule_off" => 1 << 12 | 1 << 13

"Clearings that are nearer to being met, or `nothing` if not even the LP has an answer."
function repaired(refit::Refit, cleared::Vector{Cleared}, likely::Vector{Float64}, session::Session)
    program = refit.incumbent.best.program
    usual = middle_of(filter!(>(0), own_prices(_ -> 1.0, refit.markets)))
    with_model(session; presolve = true) do model
        tune!(model, SPARSE_PRESOLVE)
        y, chains, straying = add_leader!(model, refit.leader), Chain[], Vector{Straying}[]
        earnings = Earnings(with(program; refit.leader), y)
        for (markets, own) in zip(refit.markets, cleared)
            push!(straying, keep_near!(model, earnings, y, markets, own, usual))
            push!(chains, keep_on_curve!(model, y, markets, own.members, own.rising))
            add_revenue!(earnings, y, markets, own)
        end
        maximize!(model, refit.incumbent, earnings)
        sold, no_lots = sold_columns(program.blocks), Vector{VariableRef}[]
        point = whole_answer!(model, y, refit.leader, sold, no_lots, likely, session)
        point === nothing && return nothing
        values = point[y]
        return map(refit.markets, cleared, chains, straying) do markets, own, chain, strays
            strayed = findall(stray -> distance(stray, point) > FLAT, strays)
            return following(markets, own, chain.links, point[chain.quantities], strayed, values)
        end
    end
end

"A member is off its part of the curve where its `variable` is outside these limits."
struct Straying
    variable::VariableRef
    least::Float64
    most::Float64
end

function distance((; variable, least, most)::Straying, point::Point)
    return max(least - point[variable], point[variable] - most)
end

"A charge for each unit that a quantity lies over `at`, or for a negative one, under it."
struct Kink
    at::Float64
    charge::Float64
end

"Charge the members for straying."
function keep_near!(model::Model, earnings::Earnings, y, markets::Markets, cleared::Cleared, usual)
    between, lot = links(markets, cleared.members, cleared.rising), markets.curve.lot
    # The members on one vertical part sell the same. If they sell nothing else, their charges add
    # up to one convex function, through which the simplex method moves in far fewer steps.
    parts = Pair{VariableRef, Vector{Kink}}[]
    part_at = zeros(Int, length(cleared.rising) + 1)
    straying = map(markets.members, cleared.members, between) do market, clearing, (low, high)
        sold = y[market.columns]
        charges = usual * market.hours / length(markets.members) .* (OFF_REGION, OFF_CURVE)
        band = low == high ? band_of(markets, market, cleared, low) : (-Inf, Inf)
        if low == high && length(sold) == 1
            part_at[low + 1] == 0 && (part_at[low + 1] = length(push!(parts, sold[1] => Kink[])))
            kinks = last(parts[part_at[low + 1]])
            for (; normal, limit) in walls_around(market, clearing, lot)
                push!(kinks, Kink(limit / normal[1], normal[1] * charges[1]))
            end
            push!(kinks, Kink(band[1], -charges[2]), Kink(band[2], charges[2]))
            return Straying(sold[1], band...)
        end
        off_region, off_curve = strays = add_variables!(model, zeros(2), fill(Inf, 2))
        add_terms!(earnings.shared, .-charges, strays)
        keep_in_region!(model, sold, low == high ? off_region : off_curve, market, clearing, lot)
        add_row!(model, [term(1.0, sold[1]), term(1.0, off_curve)], band[1], Inf)
        add_row!(model, [term(1.0, sold[1]), term(-1.0, off_curve)], -Inf, band[2])
        return Straying(off_curve, -Inf, 0.0)
    end
    foreach(((sold, kinks),) -> add_charges!(model, earnings.shared, sold, kinks), parts)
    return straying
end

"The quantities at which a member's price lies between those of the steps beside its vertical part."
function band_of(markets::Markets, market::Market, cleared::Cleared, steps_below::Int)
    demand, steps = ResidualDemand(markets, market, cleared.firm), cleared.rising
    function crossing(at, otherwise)
        at in eachindex(steps) || return otherwise
        face, dear, cheap = face_at(markets, demand, steps[at])
        crosses = market.rank[dear] > markets.steps.rank[steps[at]] >= market.rank[cheap]
        return crosses ? face : otherwise
    end
    return crossing(steps_below + 1, -Inf), crossing(steps_below, Inf)
end

"Take the charges off the `profit`, with a variable for each stretch between two kinks."
function add_charges!(model::Model, profit::AffExpr, quantity::VariableRef, kinks::Vector{Kink})
    sort!(filter!(kink -> isfinite(kink.at), kinks); by = kink -> kink.at)
    isempty(kinks) && return
    start, ends = kinks[1].at, Float64[kink.at for kink in kinks]
    falling = sum(kink -> min(kink.charge, 0.0), kinks)
    slopes = falling .+ cumsum([0.0; Float64[abs(kink.charge) for kink in kinks]])
    lower, upper = [-Inf; zero(ends)], [0.0; diff(ends); Inf]
    long = findall(lower .< upper)
    stretches = add_variables!(model, lower[long], upper[long])
    add_row!(model, push!(term.(-1.0, stretches), term(1.0, quantity)), start, start)
    add_terms!(profit, -slopes[long], stretches)
    add_to_expression!(profit, -sum(kink -> max(kink.charge * (start - kink.at), 0.0), kinks))
    return
end

"How a chain's curve clears, once it is bent to pass through the members that `strayed`."
function following(markets::Markets, cleared::Cleared, numbers, chain, strayed, values)
    lot, steps = markets.curve.lot, cleared.rising
    nearest_lot(quantity) = lot > 0 ? round(quantity / lot) * lot : quantity
    rises = (numbers[1:(end - 1)] + numbers[2:end] .- 1) .÷ 2
    heights = accumulate(max, chain) * (lot > 0 ? lot : 1.0)
    quantities = Float64[heights[searchsortedfirst(rises, under)] for under in 0:length(steps)]
    firm = nearest_lot.(values[firm_columns(markets)])
    between, ranks = links(markets, cleared.members, steps), markets.steps.rank[steps]
    for member in strayed
        (low, high), demand = between[member],
            ResidualDemand(markets, markets.members[member], firm)
        sold = values[demand.market.columns[1]]
        band = steps_under(demand.market, region_at(markets, demand, sold), ranks)
        if band > low
            quantities[1:(band + 1)] .= min.(quantities[1:(band + 1)], sold)
        elseif band < high
            quantities[(band + 1):end] .= max.(quantities[(band + 1):end], sold)
        end
    end
    map!(nearest_lot, quantities, quantities)
    return with(Cleared(markets, steps, quantities, firm); cleared.steps)
end
