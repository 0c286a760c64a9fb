# Bid with a portfolio and a market that the user has written in JuMP.
#
# The models become a `Program`, and the answer is read back by their own variables and constraints.

"""
    Scenario(market::Model, sales; probability = 1, recourse = VariableRef[])

One outcome of the market, for [`solve`](@ref). `sales` are pairs `constraint => quantity`.

`recourse` lists the portfolio's variables that are decided once this scenario is known. Their
terms in the portfolio's objective count in this scenario alone, so write them without the
probability. Variables that no scenario lists are decided first, and count in all.

# Examples
```jldoctest
julia> market = Model();

julia> @variable(market, 0 <= rival <= 80);

julia> @variable(market, shortage >= 0);

julia> @constraint(market, balance, rival + shortage >= 100);

julia> @objective(market, Min, 50 * rival + 1000 * shortage);

julia> plant = Model();

julia> @variable(plant, 0 <= output <= 100);

julia> only_one = Scenario(market, [balance => output]; probability = 1, recourse = [output]);

julia> round.(solve(plant, [only_one]).scenario_profit)
1-element Vector{Float64}:
 20000.0
```
"""
struct Scenario
    market::Model
    sales::Vector{Pair{ConstraintRef, AffExpr}}
    probability::Float64
    recourse::Vector{VariableRef}
end

function Scenario(market::Model, sales; probability::Real = 1, recourse = VariableRef[])
    pairs = Pair{ConstraintRef, AffExpr}[]
    for (constraint, quantity) in (sales isa Pair ? (sales,) : sales)
        push!(pairs, constraint => convert(AffExpr, quantity))
    end
    return Scenario(market, pairs, probability, VariableRef[variable for variable in recourse])
end

"A solution with the user's own names. It has every property of its `solution`."
abstract type Result end

function Base.getproperty(result::Result, name::Symbol)
    hasfield(typeof(result), name) && return getfield(result, name)
    return getfield(getfield(result, :solution), name)
end

Base.propertynames(result::Result) = (fieldnames(Solution)..., fieldnames(typeof(result))...)
Base.show(io::IO, result::Result) = show(io, result.solution)
Base.broadcastable(result::Result) = Ref(result)

"The answer to JuMP models."
struct ModelResult <: Result
    solution::Solution
    primal::Dict{VariableRef, Float64}
    duals::Dict{ConstraintRef, Float64}
end

"""
    value(result, x)

The value of a variable or expression of the portfolio or of a market.
"""
JuMP.value(result::ModelResult, x::AbstractJuMPScalar) = value(v -> result.primal[v], x)

"""
    price(result, constraint)

The dual of a market's constraint, with JuMP's sign: what each unit added to its left-hand side
saves the market. Where several duals are optimal, it is the one that pays the portfolio most.

# Examples
```jldoctest
julia> market = Model();

julia> @variable(market, 0 <= rival <= 80);

julia> @variable(market, shortage >= 0);

julia> @constraint(market, balance, rival + shortage >= 100);

julia> @objective(market, Min, 50 * rival + 1000 * shortage);

julia> plant = Model();

julia> @variable(plant, 0 <= output <= 100);

julia> price(solve(plant, market, [balance => output]), balance)
1000.0
```
"""
function price(result::ModelResult, constraint::ConstraintRef)
    haskey(result.duals, constraint) || throw(ArgumentError("$constraint is not a market's row"))
    return result.duals[constraint]
end

"The leader, with an extra column for each quantity that is more than a variable."
function as_leader(portfolio::Model, scenarios::Vector{Scenario})
    leader, variables, column, constant = portfolio_leader(portfolio)
    sums, stages = AffExpr[], Int[]
    sold = map(enumerate(scenarios)) do (number, scenario)
        for at in unique(map(column, scenario.recourse))
            require(
                leader.scenario[at] == FIRST_STAGE,
                "$(variables[at]) is in two scenarios' recourse",
            )
            leader.scenario[at] = number
        end
        return map(scenario.sales) do (_, quantity)
            if quantity.constant == 0 && collect(values(quantity.terms)) == [1.0]
                return column(only(keys(quantity.terms)))
            end
            push!(sums, quantity)
            return length(variables) + length(push!(stages, number))
        end
    end
    return with_sums(leader, sums, column, stages), variables, Vector{Int}.(sold), constant
end

"An independent part of a market. Row `i` of its `block` is `signs[i]` times `constraints[i]`."
struct Submarket
    block::Block
    variables::Vector{VariableRef}
    constraints::Vector{ConstraintRef}
    signs::Vector{Float64}
end

function submarkets(scenario::Scenario, number::Int, sold::Vector{Int}, leader_columns::Int)
    (; data, cost) = linear_data(scenario.market, "market")
    row_of = Dict{ConstraintRef, Int}(zip(data.affine_constraints, eachindex(data.b_lower)))
    paying = map(scenario.sales) do (constraint, _)
        require(haskey(row_of, constraint), "$constraint is not a row of its scenario's market")
        return row_of[constraint]
    end
    matrix = dropzeros(data.A)
    selling = transposed(sparse(Vector{Int}(paying), sold, 1.0, size(matrix, 1), leader_columns))
    return map(connected_parts(matrix)) do (rows, own)
        # A block's rows are "at least", so an upper limit changes sign, and a range is two rows.
        floors = filter(row -> isfinite(data.b_lower[row]), rows)
        ceilings = filter(row -> data.b_lower[row] != data.b_upper[row] < Inf, rows)
        sides, signs = [floors; ceilings], [ones(length(floors)); -ones(length(ceilings))]
        columns = sort!(unique(rowvals(selling[:, sides])))
        block = Block(;
            cost = cost[own],
            lower = data.x_lower[own],
            upper = data.x_upper[own],
            matrix = signs .* matrix[sides, own],
            coupling = signs .* transposed(selling[columns, sides]),
            rhs = [data.b_lower[floors]; -data.b_upper[ceilings]],
            equality = data.b_lower[sides] .== data.b_upper[sides],
            columns,
            scenario = number,
        )
        return Submarket(block, data.variables[own], data.affine_constraints[sides], signs)
    end
end

"Each block with the columns that share a row with its own and with no other block's."
function with_nearby(blocks::Vector{Block}, leader::Leader)
    by_row, sold = transposed(leader.matrix), Set(sold_columns(blocks))
    return map(blocks) do block
        nearby = Int[]
        for column in block.columns, (row, _) in entries(leader.matrix, column)
            others = setdiff(Int[at for (at, _) in entries(by_row, row)], block.columns)
            fits(at) = !(at in sold) && leader.scenario[at] in (FIRST_STAGE, block.scenario)
            all(fits, others) && union!(nearby, others)
        end
        return with(block; nearby)
    end
end

"The `program` of some JuMP models. `whole` also has the `parts` of markets that pay nothing."
struct ModelProgram
    program::Program
    whole::Program
    variables::Vector{VariableRef}
    parts::Vector{Submarket}
end

function ModelProgram(portfolio::Model, scenarios::Vector{Scenario}, risk::Risk, session::Session)
    require(
        allunique(scenario.market for scenario in scenarios),
        "each scenario needs a market of its own",
    )
    leader, variables, sold, offset = as_leader(portfolio, scenarios)
    parts = Submarket[]
    for (number, scenario) in enumerate(scenarios)
        append!(parts, submarkets(scenario, number, sold[number], length(leader.profit)))
    end
    whole = Program(;
        leader,
        blocks = Block[part.block for part in parts],
        probability = [scenario.probability for scenario in scenarios],
        constant = fill(offset, length(scenarios)),
        risk,
    )
    validate(whole)
    blocks = with_nearby(filter(block -> !isempty(block.columns), whole.blocks), leader)
    bounded = with_implied_bounds(leader, sold_columns(blocks), session)
    return ModelProgram(with(whole; leader = bounded, blocks), whole, variables, parts)
end

function ModelResult(posed::ModelProgram, solution::Solution, session::Session)
    result = ModelResult(solution, Dict(zip(posed.variables, solution.values)), Dict())
    for (position, part) in enumerate(posed.parts)
        cleared = favourite_answer(posed.whole, position, solution.values, session)
        require(cleared !== nothing, "a part of the market is infeasible, whatever is sold")
        merge!(result.primal, Dict(zip(part.variables, cleared.x)))
        for (constraint, dual) in zip(part.constraints, part.signs .* cleared.plane.duals)
            result.duals[constraint] = get(result.duals, constraint, 0.0) + dual
        end
    end
    return result
end

function solve(portfolio::Model, market::Model, sales; options...)
    return solve(portfolio, [Scenario(market, sales)]; options...)
end

function solve(
    portfolio::Model,
    scenarios::Vector{Scenario};
    risk::Risk = Risk(),
    optimizer = HiGHS.Optimizer,
    options...,
)
    session = Session(; optimizer)
    posed = ModelProgram(portfolio, scenarios, risk, session)
    return ModelResult(posed, solve(posed.program; optimizer, options...), session)
end
