# Plain BilevelJuMP in its big-M mode, on a program file: what a careful user would write by hand.
#
#     julia --project=PROJECT benchmarks/julia_peer.jl FILE.json [GAP] [SECONDS]
#
# PROJECT needs PriceMakers, which only reads the file and derives bounds. It prints one line of JSON, whose
# `seconds` cover building and solving, after a warm-up that leaves out compiling.
#
# The revenue is made linear by strong duality, since HiGHS cannot take price times quantity. Each
# big-M is as tight as interval arithmetic makes it. Where that gives none, it is the customary one,
# which is not proven in general: a dual is at most the spread of the block's costs, and a variable
# at most all of the block's finite quantities together.

import PriceMakers

using PriceMakers.JuMP
using PriceMakers: BilevelJuMP, HiGHS, JSON, Logging
using PriceMakers.BilevelJuMP: BilevelModel, DualOf, Lower, Upper, UpperOnly

finite_sum(values) = sum(abs, filter(isfinite, values); init = 0.0)

function row_sums(matrix, variables)
    rows = PriceMakers.transposed(matrix)
    nothing_yet = zero(GenericAffExpr{Float64, BilevelJuMP.BilevelVariableRef})
    return map(axes(rows, 2)) do row
        total = copy(nothing_yet)
        for (at, coefficient) in PriceMakers.entries(rows, row)
            add_to_expression!(total, coefficient, variables[at])
        end
        return total
    end
end

function add_leader!(model, leader, sold)
    y = [@variable(at in sold ? Upper(model) : UpperOnly(model)) for at in eachindex(leader.profit)]
    for (variable, lower, upper, whole) in zip(y, leader.lower, leader.upper, leader.integer)
        isfinite(lower) && set_lower_bound(variable, lower)
        isfinite(upper) && set_upper_bound(variable, upper)
        whole && set_integer(variable)
    end
    for (row, lower, upper) in zip(row_sums(leader.matrix, y), leader.row_lower, leader.row_upper)
        lower == upper && (@constraint(Upper(model), row == lower); continue)
        isfinite(lower) && @constraint(Upper(model), row >= lower)
        isfinite(upper) && @constraint(Upper(model), row <= upper)
    end
    return y
end

"Returns the block's cost, and what it pays."
function add_block!(model, block, y, leader)
    sold = block.columns
    primal_big_m = finite_sum([
        block.rhs
        block.lower
        block.upper
        leader.lower[sold]
        leader.upper[sold]
    ])
    spread = max(maximum(block.cost), 0) - min(minimum(block.cost), 0)
    duals = PriceMakers.dual_ranges(block)
    primal = PriceMakers.primal_ranges(
        block,
        PriceMakers.Ranges(leader.lower[sold], leader.upper[sold]),
    )
    x = [@variable(Lower(model)) for _ in block.cost]
    cost = block.cost' * x
    payment = -cost
    function price!(constraint, level, most = nothing)
        if most !== nothing
            BilevelJuMP.set_dual_upper_bound_hint(
                constraint,
                isfinite(most) ? max(most, 0) : spread,
            )
        end
        add_to_expression!(
            payment,
            level,
            @variable(Upper(model), variable_type = DualOf(constraint)),
        )
        return
    end
    activities = row_sums([block.matrix block.coupling], [x; y[sold]])
    for (row, rhs, equal, most) in zip(activities, block.rhs, block.equality, duals.upper)
        stated = equal ?
            @constraint(Lower(model), row == rhs) :
            @constraint(Lower(model), row >= rhs)
        price!(stated, rhs, equal ? nothing : most)
    end
    for (at, (variable, lower, upper)) in enumerate(zip(x, block.lower, block.upper))
        BilevelJuMP.set_primal_lower_bound_hint(variable, max(primal.lower[at], -primal_big_m))
        BilevelJuMP.set_primal_upper_bound_hint(variable, min(primal.upper[at], primal_big_m))
        lower == upper && (price!(@constraint(Lower(model), variable == lower), lower); continue)
        least, most = PriceMakers.sum_range(block.matrix, at, duals) .- block.cost[at]
        isfinite(lower) && price!(@constraint(Lower(model), variable >= lower), lower, -least)
        isfinite(upper) && price!(@constraint(Lower(model), -variable >= -upper), -upper, most)
    end
    return cost, block.weight * payment
end

function solve_plainly(program, gap, seconds)
    options = ("output_flag" => false, "mip_rel_gap" => gap, "time_limit" => seconds)
    optimizer = optimizer_with_attributes(HiGHS.Optimizer, options...)
    model = BilevelModel(optimizer; mode = BilevelJuMP.BigMMode())
    BilevelJuMP.unset_pass_start(model)
    (; leader, blocks, probability) = program
    chance(scenario) = scenario == PriceMakers.FIRST_STAGE ? 1.0 : probability[scenario]
    y = add_leader!(model, leader, Set(PriceMakers.sold_columns(blocks)))
    profit = (chance.(leader.scenario) .* leader.profit)' * y + probability' * program.constant
    costs = zero(profit)
    for block in PriceMakers.without_implied_bounds.(blocks)
        cost, payment = add_block!(model, block, y, leader)
        add_to_expression!(costs, cost)
        add_to_expression!(profit, chance(block.scenario), payment)
    end
    @objective(Lower(model), Min, costs)
    @objective(Upper(model), Max, profit)
    Logging.with_logger(() -> optimize!(model), Logging.NullLogger())
    status = termination_status(model)
    status in (OPTIMAL, TIME_LIMIT) || error("BilevelJuMP ended with $status")
    answered, bound = primal_status(model) == FEASIBLE_POINT, objective_bound(model)
    return (;
        status = lowercase(string(status)),
        objective = answered ? objective_value(model) : nothing,
        bound = isfinite(bound) ? bound : nothing,
    )
end

function main(path, gap = "0.005", seconds = "600")
    program = PriceMakers.read_program(path).program
    PriceMakers.is_neutral(program.risk) || error("the peer maximises expected profit only")
    first_block = PriceMakers.with(program; blocks = program.blocks[1:1])
    warm_up = @elapsed solve_plainly(first_block, 1.0, 5.0)
    run = @timed solve_plainly(program, parse(Float64, gap), parse(Float64, seconds))
    println(JSON.json((; run.value..., seconds = run.time, warm_up_seconds = warm_up)))
    return
end

main(ARGS...)
