# The objective over the scenarios' profits: their mean [21], CVaR, or the worst case [22]-[24].
#
# The last is distributionally robust optimisation over a Wasserstein ball.

"The linear objective that a [`Risk`](@ref) makes of the scenarios' profits."
struct RiskMeasure
    model::Model
    program::Program
    profit::Vector{VariableRef}
    # A scenario's worth before, and after, its probability has moved to the worst it can reach.
    worth::Vector{AffExpr}
    counted::Vector{VariableRef}
    toll::AffExpr
    value::AffExpr
    moves::BitMatrix
    definitions::Vector{ConstraintRef}
end

"Probability moves to `m` from `n` only where `moves[m, n]`. Leaving some out is a relaxation."
function RiskMeasure(model::Model, program::Program; moves = nothing)
    (; probability, risk) = program
    count = is_neutral(risk) ? 0 : length(probability)
    profit = add_variables!(model, fill(-Inf, count), fill(Inf, count))
    counted = add_variables!(model, fill(-Inf, count), fill(Inf, count))
    worth = AffExpr[(1 - risk.tail_weight) * variable for variable in profit]
    value, toll = weighted_sum(probability, counted), AffExpr(0.0)
    count > 0 && risk.tail_weight > 0 && add_cvar!(model, value, worth, profit, risk)
    risk.radius > 0 && add_wasserstein_toll!(model, value, toll, risk)
    measure = RiskMeasure(
        model,
        program,
        profit,
        worth,
        counted,
        toll,
        value,
        falses(count, count),
        [],
    )
    reach = risk.radius > 0 ? something(moves, trues(count, count)) : falses(count, count)
    allow_moves!(measure, [m == n || reach[m, n] for m in 1:count, n in 1:count])
    return measure
end

"Rockafellar and Uryasev: CVaR is the best `threshold - E[shortfall] / (1 - alpha)`."
function add_cvar!(model::Model, value::AffExpr, worth, profit, risk::Risk)
    threshold = @variable(model)
    shortfall = [add_variable!(model, 0.0, Inf) for _ in profit]
    @constraint(model, shortfall .>= threshold .- profit)
    add_to_expression!.(worth, -risk.tail_weight / (1 - risk.alpha), shortfall)
    add_to_expression!(value, risk.tail_weight, threshold)
    return
end

"The dual of the worst case [22]-[24] charges a toll on each unit of probability times distance."
function add_wasserstein_toll!(model::Model, value::AffExpr, toll::AffExpr, risk::Risk)
    add_to_expression!(toll, @variable(model, lower_bound = 0))
    add_to_expression!(value, -risk.radius, toll)
    return
end

"A scenario counts for no more than any that its probability can move to, plus the toll for that."
function allow_moves!(measure::RiskMeasure, moves::AbstractMatrix{Bool})
    (; model, program, worth, counted, toll) = measure
    for move in findall(moves .& .!measure.moves)
        to, from = Tuple(move)
        program.probability[from] > 0 || continue
        distance = to == from ? 0.0 : program.risk.distance[to, from]
        @constraint(model, counted[from] <= worth[to] + distance * toll)
    end
    measure.moves .|= moves
    return
end

"Make the measure of these earnings the model's objective, in place of any earlier ones."
function maximize!(measure::RiskMeasure, earnings::Earnings)
    (; model, program, profit, definitions) = measure
    # Every measure here shifts with a sure gain, so the shared earnings stay outside it.
    objective = earnings.shared + measure.value
    if is_neutral(program.risk)
        foreach(
            (p, own) -> add_to_expression!(objective, p, own),
            program.probability,
            earnings.own,
        )
    else
        foreach(row -> delete(model, row), definitions)
        empty!(definitions)
        for (variable, own) in zip(profit, earnings.own)
            push!(definitions, @constraint(model, variable == own))
        end
    end
    set_objective(model, MAX_SENSE, objective)
    return
end

function maximize!(model::Model, program::Program, earnings::Earnings)
    return maximize!(RiskMeasure(model, program), earnings)
end

"Whether probability would ever move to `m` from `n`: only if nothing nearer is as bad."
function useful_moves(profit::Vector{Float64}, distance::Matrix{Float64})
    useful = falses(size(distance))
    for from in eachindex(profit)
        useful[from, from], worst = true, profit[from]
        for to in sortperm(distance[:, from])
            profit[to] < worst || continue
            useful[to, from], worst = true, profit[to]
        end
    end
    return useful
end

"Each scenario's weight in the risk-adjusted value of these profits, which is `weights' profit`."
function risk_weights(program::Program, profit::Vector{Float64}, session::Session)
    (; alpha, tail_weight, radius) = program.risk
    probability = radius > 0 ? worst_probability(program, profit, session) : program.probability
    weights, left = (1 - tail_weight) * probability, 1.0
    for scenario in sortperm(profit)
        share = min(probability[scenario] / (1 - alpha), left)
        weights[scenario] += tail_weight * share
        left -= share
    end
    return weights
end

risk_value(program, profit, session) = dot(risk_weights(program, profit, session), profit)

function worst_probability(program::Program, profit::Vector{Float64}, session::Session)
    (; alpha, tail_weight, radius, distance) = program.risk
    count, moves = length(profit), findall(useful_moves(profit, distance))
    least, most = extrema(profit)
    scaled = (profit .- least) ./ max(most - least, floatmin())
    with_model(session) do model
        tune!(
            model,
            "primal_feasibility_tolerance" => 1.0e-10,
            "dual_feasibility_tolerance" => 1.0e-10,
        )
        moved = add_variables!(model, zeros(length(moves)), fill(Inf, length(moves)))
        tail = add_variables!(model, zeros(count), fill(Inf, count))
        arriving, leaving = map((1, 2)) do side
            ends = [move[side] for move in moves]
            return products(sparse(ends, eachindex(moves), 1.0, count, length(moves)), moved)
        end
        @constraint(model, [s in 1:count], leaving[s] == program.probability[s])
        @constraint(model, weighted_sum(distance[moves] / radius, moved) <= 1)
        @constraint(model, [s in 1:count], (1 - alpha) * tail[s] <= arriving[s])
        @constraint(model, sum(tail) == min(1, sum(program.probability)))
        @objective(
            model,
            Min,
            sum(
                scaled[s] * ((1 - tail_weight) * arriving[s] + tail_weight * tail[s])
                for s in 1:count
            )
        )
        solve_lp!(model) == :optimal ||
            throw(SolverFailure("the worst-case probabilities were not found"))
        return max.(value.(arriving), 0.0)
    end
end
