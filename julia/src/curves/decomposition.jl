# Split a bid with offer curves into one small problem for each time step.
#
# This file sets those problems up. `multipliers.jl` describes the method, and moves their prices.

"One curve's part of the decomposition. Each is worked on by one thread at a time."
mutable struct StepProblem
    const markets::Markets
    const costs::Vector{DeliveryCost}
    paths::Union{Nothing, Paths}
    offer::Union{Nothing, Offer}
end

"""
`leader` has the blocks that are on no curve. Of its columns that are `split`, `values` has the
paths' copy, `centre` the copy in its rows, and `price` the multiplier. `weight` is each scenario's.
"""
Base.@kwdef mutable struct Decomposition
    const program::Program
    const leader::Leader
    const session::Session
    const problems::Vector{StepProblem}
    const projections::Vector{Projection}
    const split::Vector{Bool}
    const metric::Vector{Float64}
    # The penalty at which a typical price moves a quantity across its range.
    const unit_penalty::Float64
    const steep::Float64
    const weight::Vector{Float64} = copy(program.probability)
    const profit::Vector{Float64} = weighted_profit(leader, weight)
    const price::Vector{Float64} = -profit .* split
    const centre::Vector{Float64} = zero(price)
    const values::Vector{Float64} = zero(price)
    const mean_profit::Vector{Float64} = zero(weight)
    grids::Int = 0
    shifts::Int = 0
end

weighted_profit(leader::Leader, weight) = leader.profit .* weight_of.(Ref(weight), leader.scenario)

middle_of(values::Vector{Float64}) = isempty(values) ? 1.0 : sort(values)[cld(end, 2)]

function Decomposition(program::Program, markets::Vector{Markets}, leader::Leader, session::Session)
    units = find_units(program, markets)
    span = middle_of(filter(>(0), Float64[own.most[1] - own.least[1] for own in markets]))
    worth = own_prices(market -> market.hours, markets)
    steep = 20 * max(maximum(worth), maximum(abs, leader.profit), 1.0e-9)

    shared = reduce(vcat, map(shared_columns, markets))
    split, held_rows = fill(false, length(leader.profit)), Int[]
    split[shared] .= true
    for own in Iterators.flatten(units)
        split[own.columns] .= true
        split[own.binaries] .= true
        append!(held_rows, own.rows)
    end
    joining = without_limits(
        leader,
        vcat(findall(split), (curve.columns for curve in program.curves)...),
        held_rows,
    )
    probability = max.(program.probability, 0.1 / length(program.probability))
    sizes = weight_of.(Ref(probability), leader.scenario)
    sizes[shared] .= 1.0
    is_share = leader.integer .| (eachindex(sizes) .> length(program.leader.profit))
    sizes[is_share] .*= (span / 4)^2
    metric = sizes .* ifelse.(is_share .& (diff(joining.matrix.colptr) .== 0), 1.0e-6, 1.0)
    problems = map(markets, units) do own, members
        costs = [DeliveryCost(member, steep * metric[member.columns[1]]) for member in members]
        return StepProblem(own, costs, nothing, nothing)
    end
    projections = Projection.(Ref(joining), Ref(metric .* split), Ref(sizes), bundles(joining))
    unit_penalty = middle_of(filter(>(0), worth)) / span
    return Decomposition(;
        program,
        leader,
        session,
        problems,
        projections,
        split,
        metric,
        unit_penalty,
        steep,
    )
end

"A curve's firm columns and its end, which all of its members share."
function shared_columns(markets::Markets)
    ending = markets.curve.least_end
    return ending === nothing ? firm_columns(markets) : push!(firm_columns(markets), ending)
end

"The paths hold these bounds and rows, and multipliers on them would only add noise."
function without_limits(leader::Leader, columns::Vector{Int}, rows::Vector{Int})
    lower, upper, kept = copy(leader.lower), copy(leader.upper), trues(length(leader.row_lower))
    lower[columns] .= -Inf
    upper[columns] .= Inf
    kept[rows] .= false
    matrix, row_lower, row_upper = leader.matrix[kept, :],
        leader.row_lower[kept],
        leader.row_upper[kept]
    return with(leader; lower, upper, matrix, row_lower, row_upper)
end

"The prices of the split columns, the point that they refer to, and the scenarios' weights."
struct Multipliers
    price::Vector{Float64}
    centre::Vector{Float64}
    weight::Vector{Float64}
end

Multipliers(state::Decomposition) = Multipliers(
    copy(state.price),
    copy(state.centre),
    copy(state.weight),
)

function go_back_to!(state::Decomposition, earlier::Multipliers)
    foreach(
        copyto!,
        (state.price, state.centre, state.weight),
        (earlier.price, earlier.centre, earlier.weight),
    )
    state.profit .= weighted_profit(state.leader, state.weight)
    return
end

Terms(state::Decomposition, penalty = 0.0) = Terms(state.price, state.metric, state.centre, penalty)

member_weights(markets::Markets, weight) = Float64[
    weight_of(weight, member.scenario)
    for member in markets.members
]

"Whether what a curve's units can do depends on the scenario."
units_differ(problem::StepProblem) = !allequal(
    (cost.units.lower, cost.units.upper)
    for cost in problem.costs
)
