# The bid as data: a Stackelberg game between the owner (the *leader*) and markets (*blocks*).
#
# Each block is one market clearing, such as an hour of one scenario, written as an LP. It pays the
# leader its duals, which are the prices. In the comments of this package, numbers in brackets are
# the equations that docs/model.md lists, and docs/methods.md describes the methods.

"The scenario of a column or block that is decided once, and counts in every scenario's profit."
const FIRST_STAGE = 0

weight_of(weight::Vector{Float64}, scenario::Int) = scenario == FIRST_STAGE ? 1.0 : weight[scenario]

const Sparse = SparseMatrixCSC{Float64, Int}

"""
    Leader(; profit, lower, upper, integer, scenario, matrix, row_lower, row_upper)

The leader's columns `y` and rows `row_lower <= matrix * y <= row_upper`. A scenario's profit
counts `profit .* y` over its own columns and those of the `FIRST_STAGE`.
"""
Base.@kwdef struct Leader
    profit::Vector{Float64}
    lower::Vector{Float64} = zeros(length(profit))
    upper::Vector{Float64} = fill(Inf, length(profit))
    integer::Vector{Bool} = falses(length(profit))
    scenario::Vector{Int} = fill(FIRST_STAGE, length(profit))
    matrix::Sparse = spzeros(0, length(profit))
    row_lower::Vector{Float64} = fill(-Inf, size(matrix, 1))
    row_upper::Vector{Float64} = fill(Inf, size(matrix, 1))
end

"""
    Block(; cost, lower, upper, matrix, coupling, rhs, equality, columns, scenario, weight)

A follower: `min cost' x` with `matrix * x + coupling * y[columns] >= rhs`, within bounds. Rows
flagged in `equality` hold with `==`. Its prices are `coupling' * dual`, and it pays the leader
`weight * prices' y[columns]`, plus `leader_profit' x` where that is given. Among its optimal
answers the leader's favourite is taken.

`nearby` is a hint that changes no answer: more of the leader's columns that belong with this
block. Rows that hold only these and `columns` tighten the relaxation.
"""
Base.@kwdef struct Block
    cost::Vector{Float64}
    lower::Vector{Float64} = zeros(length(cost))
    upper::Vector{Float64} = fill(Inf, length(cost))
    matrix::Sparse
    coupling::Sparse
    rhs::Vector{Float64}
    equality::Vector{Bool} = falses(length(rhs))
    columns::Vector{Int}
    scenario::Int = 1
    weight::Float64 = 1.0
    nearby::Vector{Int} = Int[]
    leader_profit::Union{Nothing, Vector{Float64}} = nothing
end

"""
    Risk(; alpha = 0, tail_weight = 0, radius = 0, distance = nothing)

How the scenarios' profits become one objective. The default is their expectation.

The objective is `(1 - tail_weight) * mean + tail_weight * CVaR`, where CVaR is the mean of the
worst `1 - alpha` of the probability. It is taken under the worst distribution that can be reached
by moving probability between scenarios for at most `radius` in all (a Wasserstein ball);
`distance[m, n]` is the cost of each unit moved to `m` from `n`.

# Examples
A schedule gains 20 a MWh in one scenario and loses 10 in the other, which is the worse half.

```jldoctest
julia> plant = Model();

julia> @variable(plant, 0 <= output[1:1] <= 100);

julia> prices = (scenario = [1, 2], time = [1, 1], price = [20, -10]);

julia> schedule(risk) = only(solve_offers(plant, output, prices; max_steps = 0, risk).offers).mw;

julia> schedule(Risk()), schedule(Risk(; alpha = 0.5, tail_weight = 1))
(100.0, 0.0)
```
"""
Base.@kwdef struct Risk
    alpha::Float64 = 0.0
    tail_weight::Float64 = 0.0
    radius::Float64 = 0.0
    distance::Union{Nothing, Matrix{Float64}} = nothing
end

is_neutral(risk::Risk) = risk.radius == 0 && (risk.tail_weight == 0 || risk.alpha == 0)

"""
    Curve(; blocks, columns, cap, tick, steps = nothing, least_end = nothing, rules...)

One rising staircase of quantity against price, at which several `blocks` must all clear.
`columns[i]` is the leader's column that `blocks[i]` buys from it. The staircase rises at no more
than `steps` prices, none above `cap`, and ends at or above the column `least_end`.

No outcome may rest on a tie. Sort the curve's price in every region of its blocks, and `cap`, into
levels `p[0] < ... < p[J-1]`. The staircase is a chain `C[0] <= ... <= C[2J]`, in which step `i`
rises from `C[i]` to `C[i+1]`: step `2j` a `tick` under `p[j]`, and step `2j+1` a `tick` over it.
A block clears either inside a region of level `j`, selling `C[2j+1]`; or where two regions meet,
on a step between their levels, which then sets the price.

An exchange may have rules of its own. Steps then lie at multiples of `price_tick`, or only at
`prices`, and none under `floor`. Such a step pays its own price, and where that ties with a level
it counts as just under it. The staircase's quantities, and the blocks' other columns, are multiples
of `lot`, and none of them ends on a face beyond which the leader is paid less.

`firm` says that the leader's rows hold each of those other columns equal in all the blocks.
"""
Base.@kwdef struct Curve
    blocks::Vector{Int}
    columns::Vector{Int}
    cap::Float64
    tick::Float64
    steps::Union{Nothing, Int} = nothing
    least_end::Union{Nothing, Int} = nothing
    floor::Float64 = -Inf
    price_tick::Float64 = 0.0
    prices::Union{Nothing, Vector{Float64}} = nothing
    lot::Float64 = 0.0
    firm::Bool = false
end

"The `(price, quantity)` pairs of a curve: what is sold from each price up. The first is `-Inf`."
const Staircase = Vector{NTuple{2, Float64}}

"""
    Program(; leader, blocks, probability = [1.0], constant, risk = Risk(), start, curves)

A bilevel program: the leader maximises its risk-adjusted profit over the scenarios. `constant` is
added to each scenario's profit. `start` holds values of the leader's columns, `NaN` where unknown,
that are likely to extend to a feasible point; with it, there is an answer at any time limit.
Where it is known to be the best answer with flat curves, `start_is_best_schedule` spares a search.
"""
Base.@kwdef struct Program
    leader::Leader
    blocks::Vector{Block}
    probability::Vector{Float64} = [1.0]
    constant::Vector{Float64} = zeros(length(probability))
    risk::Risk = Risk()
    start::Union{Nothing, Vector{Float64}} = nothing
    curves::Vector{Curve} = Curve[]
    start_is_best_schedule::Bool = false
end

"Whether some scenario may have no weight in the objective."
has_idle_scenarios(program::Program) = !is_neutral(program.risk) || any(iszero, program.probability)

"Where a solve stands. `objective` is `-Inf` before the first answer, `bound` `Inf` before one."
struct Progress
    phase::String
    seconds::Float64
    objective::Float64
    bound::Float64
end

"""
A feasible point of a [`Program`](@ref), and a proven `bound` on all others.

`status` is `:optimal` (the proven `gap` is within the one asked for), `:feasible` (the method
ended with a wider one), `:local` (no bound was sought), `:time_limit` or `:interrupted`. `prices`
has a vector for each block, along its `columns`. `followers` has each block's `x`, or is empty.
"""
Base.@kwdef struct Solution
    status::Symbol
    method::Symbol
    objective::Float64
    bound::Float64
    gap::Float64 = relative_gap(objective, bound)
    values::Vector{Float64}
    prices::Vector{Vector{Float64}}
    followers::Vector{Vector{Float64}}
    scenario_profit::Vector{Float64}
    curves::Vector{Staircase}
    history::Vector{Progress}
end

function Base.show(io::IO, solution::Solution)
    (; status, method, objective, bound) = solution
    return print(io, "Solution($status by $method, objective $objective, bound $bound)")
end

function Base.show(io::IO, program::Program)
    sizes = length.((program.leader.profit, program.blocks, program.probability))
    return print(io, "Program($(sizes[1]) columns, $(sizes[2]) blocks, $(sizes[3]) scenarios)")
end

"The bound's excess as a share of the objective, or of 1 where the objective is smaller."
function relative_gap(objective, bound)
    (isfinite(objective) && isfinite(bound)) || return Inf
    return max(bound - objective, 0.0) / max(abs(objective), 1.0)
end

"A copy of a struct with some fields changed."
function with(old::T; changes...) where {T}
    fields = NamedTuple{fieldnames(T)}(ntuple(at -> getfield(old, at), Val(fieldcount(T))))
    return T(merge(fields, values(changes))...)
end

"Each scenario's profit in [21], at the leader's `values` and the blocks' `prices` and `followers`."
function scenario_profit(program::Program, values, prices, followers = Vector{Float64}[])
    totals = zeros(length(program.probability) + 1)
    for (scenario, profit, value) in zip(program.leader.scenario, program.leader.profit, values)
        totals[scenario + 1] += profit * value
    end
    for (index, block) in enumerate(program.blocks)
        totals[block.scenario + 1] += block.weight * dot(prices[index], values[block.columns])
        if block.leader_profit !== nothing
            totals[block.scenario + 1] += dot(block.leader_profit, followers[index])
        end
    end
    return totals[2:end] .+ totals[1] .+ program.constant
end

"The `(row, coefficient)` pairs of a column. Of a transposed matrix, those of a row."
function entries(matrix::Sparse, column)
    stored = nzrange(matrix, column)
    return zip(view(rowvals(matrix), stored), view(nonzeros(matrix), stored))
end

transposed(matrix::Sparse) = dropzeros(sparse(matrix'))
