# The Benders subproblem of one scenario: it gives cuts, and its best reply to a first stage.

"`height + slope' first` is at least the scenario's profit or, for `feasibility`, at least 0."
struct Cut
    height::Float64
    slope::Vector{Float64}
    feasibility::Bool
end

"Up to this many scenarios keep their model. The others keep only HiGHS's basis."
const MOST_KEPT_MODELS = 200

"One scenario's relaxation, in which the first stage is a set of fixed variables."
mutable struct Subproblem
    const stage::Stage
    const mapped::ProgramWithRegions
    const session::Session
    const keep::Bool
    form::Union{Nothing, Disjunction}
    basis::Union{Nothing, Basis}
end

function Subproblem(stage::Stage, whole::ProgramWithRegions, session::Session, keep::Bool)
    return Subproblem(stage, ProgramWithRegions(stage, whole), session, keep, nothing, nothing)
end

function release!(subproblem::Subproblem)
    subproblem.form === nothing || release!(subproblem.form.model)
    subproblem.form = nothing
    return
end

"Call `work(form, feasible)` on the relaxation, solved at the `first` stage or with it free."
function with_relaxation(work, subproblem::Subproblem, first)
    (; stage, mapped, session) = subproblem
    if subproblem.form === nothing
        subproblem.form = Relaxation(new_model(session), mapped, FEW_GROUPS, session)
        restore_basis!(subproblem.form.model, subproblem.basis)
    end
    form = subproblem.form
    first === nothing || hold!(form.y[1:(stage.shared)], first)
    outcome = solve_lp!(form.model, session)
    (first === nothing || outcome != :infeasible) && require_optimal(outcome)
    subproblem.keep || outcome != :optimal || (subproblem.basis = saved_basis(form.model))
    result = work(form, outcome == :optimal)
    subproblem.keep || release!(subproblem)
    return result
end

"The most that the scenario can earn with a first stage of its own choosing."
function flat_cut(subproblem::Subproblem)
    with_relaxation(subproblem, nothing) do form, _
        return Cut(objective_value(form.model), zeros(subproblem.stage.shared), false)
    end
end

function cut_at(subproblem::Subproblem, first::Vector{Float64})
    with_relaxation(subproblem, first) do form, feasible
        feasible || return feasibility_cut(subproblem, first)
        slope = Float64[reduced_cost(variable) for variable in form.y[eachindex(first)]]
        return Cut(objective_value(form.model) - dot(slope, first), slope, false)
    end
end

"Minus the distance to the nearest first stage that this scenario can follow."
function feasibility_cut(subproblem::Subproblem, first::Vector{Float64})
    with_model(subproblem.session) do model
        y = add_leader!(model, subproblem.stage.program.leader)
        @variable(model, over[eachindex(first)] >= 0)
        @variable(model, under[eachindex(first)] >= 0)
        @constraint(
            model,
            target[at in eachindex(first)],
            y[at] + over[at] - under[at] == first[at],
        )
        @objective(model, Min, sum(over) + sum(under))
        require_optimal(solve_lp!(model, subproblem.session))
        slope = Float64[-dual(row) for row in target]
        return Cut(-objective_value(model) - dot(slope, first), slope, true)
    end
end

"The relaxation's slope, at the height of the Lagrangian of the scenario's integer problem."
function integer_cut(subproblem::Subproblem, first::Vector{Float64}, gap)
    cut, session = cut_at(subproblem, first), subproblem.session
    cut.feasibility && return cut
    with_model(session) do model
        form = Disjunction(model, subproblem.mapped, FEW_GROUPS, session)
        add_choices!(form)
        # With this constant the objective is near the scenario's profit, which the gap refers to.
        level = dot(cut.slope, first)
        add_to_expression!(add_terms!(form.earnings.shared, -cut.slope, form.y), level)
        maximize!(form)
        found = branch_and_bound!(model, session, gap; nodes = IMPROVING_NODES)
        require_optimal(found.outcome)
        return Cut(min(cut.height, found.bound - level), cut.slope, false)
    end
end

"""
A scenario's reply to a first stage: the leader's `values`, the profit that the relaxation
`promised`, and each block's `shortlist` of regions.
"""
struct Reply
    values::Vector{Float64}
    promised::Float64
    shortlist::Vector{Vector{Int}}
end

"`nothing` if no values are found for this first stage."
function reply(subproblem::Subproblem, first::Vector{Float64}, gap)
    (; stage, mapped, session) = subproblem
    with_relaxation(subproblem, first) do form, feasible
        feasible || return nothing
        promised, shortlist = objective_value(form.model), most_appealing(form)
        # The dive spoils the model, so a later cut builds it again from this basis.
        subproblem.basis = saved_basis(form.model)
        # With the first stage held, fixing half of the mixed blocks at once loses next to nothing.
        values = dive!(form, session, shortlist; share = 0.5)
        release!(subproblem)
        values === nothing || return Reply(values, promised, shortlist)
        program = given(stage, first).program
        own = Incumbent(; program, session, gap, quiet = true)
        unless_thrown(Union{InfeasibleLeader, OutOfTime}) do
            return solve_by_regions!(own, with(mapped; program); nodes = IMPROVING_NODES)
        end
        return has_answer(own) ? Reply(own.values, promised, shortlist) : nothing
    end
end
