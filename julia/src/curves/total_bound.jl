# The Lagrangian bound on a whole bid: the sum of the steps' bounds and the owner's own part.

const TANGENTS = 32
"First-stage integers, and the regions of blocks on no curve, are branched on if this few."
const FEW_INTEGERS = 100

"Where a curve may end, and the most that it earns if it ends there."
const Ending = NTuple{2, Vector{Float64}}

"At the present prices: the best over all curves, plus the leader's best over its rows."
function total_bound(state::Decomposition, cells::Int, slabs::Int)
    (; program, leader, session) = state
    # A curve's best is known for every end, so the end needs no price.
    price = copy(state.price)
    price[Int[curve.least_end for curve in program.curves if curve.least_end !== nothing]] .= 0.0
    terms = Terms(price, state.metric, state.centre, 0.0)
    edges = [
        collect(range(quantity_range(curve, leader)...; length = cells + 1))
        for curve in program.curves
    ]
    limits = map_in_parallel(eachindex(edges)) do at
        (; markets, costs) = state.problems[at]
        foreach(cost -> reprice!(cost, terms), costs)
        bound = StepBound(markets, member_weights(markets, state.weight), costs, edges[at])
        return by_end(bound, price[firm_columns(markets)], slabs, session)
    end
    endings = Dict{Int, Vector{Ending}}()
    for (curve, own_edges, own) in zip(program.curves, edges, limits)
        curve.least_end === nothing && continue
        push!(get!(Vector{Ending}, endings, curve.least_end), (own_edges[2:end], own))
    end
    is_region = eachindex(leader.profit) .> length(program.leader.profit)
    branched = leader.integer .& (is_region .| (leader.scenario .== FIRST_STAGE))
    count(branched) <= FEW_INTEGERS || fill!(branched, false)
    priced = with(leader; profit = state.profit + price, integer = branched)
    bounds = map_in_parallel(bundles(leader); session) do (rows, columns)
        return leader_bound(
            restricted(priced, rows, columns),
            get.(Ref(endings), columns, nothing),
            session,
        )
    end
    return (sum(bounds) + sum(maximum, limits) + dot(state.weight, program.constant))::Float64
end

"The most that the leader earns, less the losses of the curves that must end at its columns."
function leader_bound(leader::Leader, endings, session::Session)
    with_model(session; presolve = true) do model
        tune!(model, DEVEX)
        y = add_leader!(model, leader)
        total = weighted_sum(leader.profit, y)
        for (due, own) in zip(y, endings), (ends, limits) in something(own, ())
            add_to_expression!(total, -1.0, add_loss!(model, due, ends, limits))
        end
        set_objective(model, MAX_SENSE, total)
        require_optimal(solve_lp!(model, session))
        bound::Float64 = objective_value(model)
        any(leader.integer) || return bound
        require_integers!(y, leader)
        tune!(model, QUICK_SEARCH...)
        found = branch_and_bound!(model, session, 1.0e-6; nodes = FEW_INTEGERS)
        return min(bound, found.bound::Float64)
    end
end

"The least that a curve loses by having to end at `due`. At each of the `ends` it earns its limit."
function add_loss!(model::Model, due::VariableRef, ends::Vector{Float64}, limits::Vector{Float64})
    loss = maximum(limits) .- reverse(accumulate(max, reverse(limits)))
    at = floor.(Int, range(1, length(ends); length = TANGENTS))
    lost = @variable(model, lower_bound = 0)
    # Any slope gives a line that lies under the loss.
    for slope in unique(filter(isfinite, diff(loss[at]) ./ diff(ends[at])))
        add_row!(model, lost - slope * due, minimum(loss - slope * ends), Inf)
    end
    return lost
end
