# Turn offer curves on a grid into a feasible bid, by moving MW while each clearing price stays.
#
# That is one LP over all of the leader's rows, so whatever comes out of it can be delivered.

const MOST_CLEARINGS = 10

"`leader` has the blocks that are on no curve. `kept` is how the last answer from here cleared."
mutable struct Refit
    const markets::Vector{Markets}
    const leader::Leader
    const maps::Vector{PriceMap}
    const incumbent::CurveIncumbent
    kept::Union{Nothing, Tuple{Vector{Cleared}, Vector{Float64}}}
end

"Keep the best answer that clears in this way, if there is one."
function refit!(refit::Refit, cleared::Vector{Cleared}, likely::Vector{Float64}, session::Session)
    values = refitted(refit, cleared, likely, session)
    values === nothing || keep!(refit, cleared, values)
    return
end

"""
The leader's best values that clear in this way, or `nothing`. `likely` has values of integer
columns, or `NaN`.
"""
function refitted(refit::Refit, cleared::Vector{Cleared}, likely::Vector{Float64}, session::Session)
    program = refit.incumbent.best.program
    with_model(session; presolve = true) do model
        tune!(model, DEVEX)
        y, lots = add_leader!(model, refit.leader), Vector{VariableRef}[]
        earnings = Earnings(with(program; refit.leader), y)
        for (markets, own) in zip(refit.markets, cleared)
            for (market, clearing) in zip(markets.members, own.members)
                keep_in_region!(
                    model,
                    y[market.columns],
                    nothing,
                    market,
                    clearing,
                    markets.curve.lot,
                )
            end
            push!(lots, keep_on_curve!(model, y, markets, own.members, own.steps).lots)
            add_revenue!(earnings, y, markets, own)
        end
        maximize!(model, refit.incumbent, earnings)
        found = whole_answer!(
            model,
            y,
            refit.leader,
            sold_columns(program.blocks),
            lots,
            likely,
            session,
        )
        return found === nothing ? nothing : found[y[eachindex(program.leader.profit)]]
    end
end

"""
An LP may leave a member on a face at the worse of its prices, while an offer gets the better. The
better price can change the simplest staircase, and so another member's price.
"""
function take_favourite_prices!(refit::Refit)
    best = refit.incumbent.best
    for _ in 1:(has_answer(best) ? MOST_CLEARINGS : 0)
        values, kept, cleared, gained = best.values, refit.kept, Cleared[], false
        for (at, markets) in enumerate(refit.markets)
            new = Cleared(markets, best.curves[at], values; outwards = true)
            same = abs.([member.sold for member in new.members] - values[markets.curve.columns]) .<=
                FLAT
            pays_more = map(
                markets.curve.blocks,
                markets.members,
                new.members,
            ) do block, market, clearing
                paid = dot(best.prices[block], values[best.program.blocks[block].columns])
                return dot(clearing.prices, values[market.columns]) > paid + FLAT * (abs(paid) + 1)
            end
            better = same .& pays_more
            if kept !== nothing && kept[2] === values
                old = kept[1][at]
                new = with(old; members = ifelse.(better, new.members, old.members))
            elseif !all(same)
                return
            end
            push!(cleared, new)
            gained |= any(better)
        end
        gained || return
        keep!(refit, cleared, values)
    end
    return
end

"Offer feasible values that clear in this way."
function keep!(refit::Refit, cleared::Vector{Cleared}, values::Vector{Float64})
    blocks = refit.incumbent.best.program.blocks
    prices = [Float64[] for _ in blocks]
    for (markets, own) in zip(refit.markets, cleared)
        for (block, market, clearing) in zip(markets.curve.blocks, markets.members, own.members)
            prices[block] = clearing.prices[invperm(market.axes)]
        end
    end
    for at in findall(isempty, prices)
        prices[at] = refit.maps[at].regions[locate(
            refit.maps[at],
            values[blocks[at].columns],
        )].prices
    end
    curves = Staircase[
        staircase(markets, own, values)
        for (markets, own) in zip(refit.markets, cleared)
    ]
    update!(refit.incumbent, values, prices, curves) && (refit.kept = (cleared, values))
    return
end

function staircase(markets::Markets, cleared::Cleared, values::Vector{Float64})
    steps = markets.steps
    place = Int[
        low + high
        for (low, high) in links(markets, cleared.members, collect(1:length(steps)))
    ]
    price = map(markets.members, cleared.members) do market, (; dear, step)
        return step == NO_STEP ? markets.levels[market.rank[dear]] : steps.price[step]
    end
    return staircase(markets.curve, steps, place, price, values)
end
