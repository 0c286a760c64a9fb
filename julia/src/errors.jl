# The failures that a user can be told about, and the checks that a program is well formed.

"A failure that the package can explain. Its `message` names the cause."
abstract type Failure <: Exception end

Base.showerror(io::IO, failure::Failure) = print(io, nameof(typeof(failure)), ": ", failure.message)

"The program is malformed, or its profit has no limit."
struct InvalidProgram <: Failure
    message::String
end

"The leader has no feasible point."
struct InfeasibleLeader <: Failure
    message::String
end

InfeasibleLeader() = InfeasibleLeader("the leader has no feasible point")

"The follower at position `block` has no finite prices."
struct UnpricedFollower <: Failure
    message::String
    block::Int
end

"The method cannot solve this program, though another method or optimizer may."
struct MethodUnsuited <: Failure
    message::String
end

"The optimizer failed, or a `stop` (`:time_limit` or `:interrupted`) came before any answer."
struct SolverFailure <: Failure
    message::String
    stop::Union{Nothing, Symbol}
end

SolverFailure(message) = SolverFailure(message, nothing)

"The time limit passed or the user interrupted. The best answer so far still stands."
struct OutOfTime <: Exception end

"Call `work`, and give `nothing` if it throws one of the `expected` type."
function unless_thrown(work, expected::Type)
    try
        return work()
    catch exception
        exception isa expected || rethrow()
        return nothing
    end
end

require(condition::Bool, message) = condition || throw(InvalidProgram(message))

function validate(program::Program)
    (; leader, probability, start) = program
    scenarios, count = length(probability), length(leader.profit)
    require(
        all(>=(0), probability) && abs(sum(probability) - 1) <= 1.0e-6,
        "the probabilities must be at least 0 and add up to 1",
    )
    require(length(program.constant) == scenarios, "there must be a constant for each scenario")
    require(start === nothing || length(start) == count, "the start must cover the leader")
    validate(leader, scenarios)
    validate(program.risk, scenarios)
    foreach(block -> validate(block, scenarios, count), program.blocks)
    foreach(curve -> validate(curve, program.blocks, count), program.curves)
    on_curves = Int[block for curve in program.curves for block in curve.blocks]
    require(allunique(on_curves), "a block can be on only one curve")
    return
end

function validate(curve::Curve, blocks::Vector{Block}, leader_columns)
    require(
        length(curve.blocks) == length(curve.columns) > 0 &&
            all(in(eachindex(blocks)), curve.blocks) &&
            all(
                column in block.columns
                for (block, column) in zip(blocks[curve.blocks], curve.columns)
            ) &&
            something(curve.least_end, 1) in 1:leader_columns,
        "a curve needs blocks, and for each a column that it buys",
    )
    require(
        isfinite(curve.cap) && curve.tick >= 0 && something(curve.steps, 0) >= 0,
        "a curve needs a finite cap, and a tick and steps of at least 0",
    )
    require(
        curve.floor <= curve.cap && 0 <= curve.price_tick < Inf && 0 <= curve.lot < Inf,
        "a curve needs a floor that is not over its cap, and a price tick and lot of at least 0",
    )
    require(all(isfinite, something(curve.prices, 0.0)), "a curve's prices must be finite")
    return
end

function validate(leader::Leader, scenarios)
    (; profit, lower, upper, integer, scenario, matrix, row_lower, row_upper) = leader
    require(
        all(==(size(matrix, 2)), length.((profit, lower, upper, integer, scenario))) &&
            all(==(size(matrix, 1)), length.((row_lower, row_upper))),
        "the leader's arrays differ in size",
    )
    require(all(in(FIRST_STAGE:scenarios), scenario), "the leader names an unknown scenario")
    require_numbers([profit; nonzeros(matrix)], [lower; row_lower], [upper; row_upper])
    return
end

function validate(block::Block, scenarios, leader_columns)
    (; cost, lower, upper, matrix, coupling, rhs, columns) = block
    gain = something(block.leader_profit, cost)
    require(
        all(==(size(matrix, 2)), length.((cost, lower, upper, gain))) &&
            all(==(size(matrix, 1)), length.((rhs, block.equality))) &&
            size(coupling) == (length(rhs), length(columns)),
        "a block's arrays differ in size",
    )
    require(
        allunique(columns) && all(in(1:leader_columns), [columns; block.nearby]),
        "a block names a column twice, or one that the leader does not have",
    )
    require(block.scenario in FIRST_STAGE:scenarios, "a block names an unknown scenario")
    require(0 <= block.weight < Inf, "a block's weight must be at least 0")
    require_numbers([cost; gain; rhs; nonzeros(matrix); nonzeros(coupling)], lower, upper)
    return
end

function validate(risk::Risk, scenarios)
    (; alpha, tail_weight, radius, distance) = risk
    require(0 <= alpha < 1, "alpha must be at least 0 and under 1")
    require(0 <= tail_weight <= 1, "tail_weight must be between 0 and 1")
    require(0 <= radius < Inf, "radius must be finite and at least 0")
    radius == 0 && return
    require(
        distance !== nothing &&
            size(distance) == (scenarios, scenarios) &&
            all(between -> 0 <= between < Inf, distance) &&
            all(scenario -> distance[scenario, scenario] == 0, 1:scenarios),
        "a radius needs a finite distance between every two scenarios, and 0 from each to itself",
    )
    return
end

function require_numbers(coefficients, lower, upper)
    require(all(isfinite, coefficients), "a cost or coefficient is not a finite number")
    require(all(<(Inf), lower) && all(>(-Inf), upper), "a bound is not a number")
    return
end
