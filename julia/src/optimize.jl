# Solve LPs and MILPs, with warm starts. Every call of an optimizer is here, with its status check.

const OUTCOMES = Dict(
    MOI.OPTIMAL => :optimal,
    MOI.INFEASIBLE => :infeasible,
    MOI.DUAL_INFEASIBLE => :unbounded,
    MOI.TIME_LIMIT => :stopped,
    MOI.INTERRUPTED => :stopped,
    MOI.NODE_LIMIT => :enough,
    MOI.SOLUTION_LIMIT => :enough,
)

"Watching each simplex iteration is slow, and an LP with no more variables than this ends soon."
const MOST_UNWATCHED = 5000

is_highs(model::Model) = unsafe_backend(model) isa HiGHS.Optimizer

"Without `presolve`, HiGHS solves these LPs faster and keeps a basis for the next solve."
function new_model(session::Session; presolve = false)
    # A cached copy and bridges cost time and memory, and HiGHS needs them only for indicators.
    direct = session.optimizer === HiGHS.Optimizer && session.complementarity != :indicator
    model = direct ? direct_model(HiGHS.Optimizer()) : Model(session.optimizer)
    set_string_names_on_creation(model, false)
    set_silent(model)
    if is_highs(model)
        MOI.set(unsafe_backend(model), HiGHS.ComputeInfeasibilityCertificate(), false)
        tune!(model, "presolve" => presolve ? "choose" : "off")
    end
    return model
end

"Free the optimizer now. The collector cannot see its memory, and would let it pile up."
release!(model::Model) = finalize(unsafe_backend(model))

function with_model(work, session::Session; presolve = false)
    model = new_model(session; presolve)
    try
        return work(model)
    finally
        release!(model)
    end
end

"Devex pricing takes more steps than the default, but cheaper ones if the scenarios barely meet."
const DEVEX = "simplex_dual_edge_weight_strategy" => 1

"Set options that only HiGHS knows."
function tune!(model::Model, options::Pair...)
    is_highs(model) && foreach(option -> set_attribute(model, option...), options)
    return
end

function set_if_supported!(model::Model, attribute, value)
    MOI.supports(backend(model), attribute) && set_attribute(model, attribute, value)
    return
end

"The HiGHS instance, with the model loaded."
function attached_highs(model::Model)
    if mode(model) != DIRECT && MOI.Utilities.state(backend(model)) == MOI.Utilities.EMPTY_OPTIMIZER
        MOI.Utilities.attach_optimizer(model)
    end
    return unsafe_backend(model)::HiGHS.Optimizer
end

"Stop the next solve when time is up, or when `watch(objective, bound)` of a MILP says so."
function limit!(model::Model, session::Session, watch = (_, _) -> false)
    check_time(session)
    left = remaining(session)
    set_if_supported!(model, MOI.TimeLimitSec(), isfinite(left) ? left : nothing)
    is_highs(model) || return
    function stop(kind, _, state)
        enough = kind == HiGHS.kHighsCallbackMipInterrupt &&
            watch(state.mip_primal_bound, state.mip_dual_bound)
        return Cint(enough || must_stop(session))
    end
    kinds = [HiGHS.kHighsCallbackIpmInterrupt, HiGHS.kHighsCallbackMipInterrupt]
    num_variables(model) > MOST_UNWATCHED && push!(kinds, HiGHS.kHighsCallbackSimplexInterrupt)
    MOI.set(attached_highs(model), HiGHS.CallbackFunction(kinds), stop)
    return
end

"Let a model that was solved against the clock run to its end."
function unlimit!(model::Model)
    set_if_supported!(model, MOI.TimeLimitSec(), nothing)
    is_highs(model) && MOI.set(attached_highs(model), HiGHS.CallbackFunction(), (_...) -> Cint(0))
    return
end

function run!(model::Model; doubt_infeasible = false)
    optimize!(model)
    status = termination_status(model)
    doubted = !haskey(OUTCOMES, status) || (doubt_infeasible && status == MOI.INFEASIBLE)
    if doubted && is_highs(model)
        # A warm start or presolve can end undecided where a cold, plain solve does not.
        HiGHS.Highs_clearSolver(attached_highs(model))
        tune!(model, "presolve" => "off")
        optimize!(model)
        status = termination_status(model)
    end
    status == MOI.INFEASIBLE_OR_UNBOUNDED && return infeasible_or_unbounded!(model)
    haskey(OUTCOMES, status) && return OUTCOMES[status]
    throw(SolverFailure("$(solver_name(model)) ended with $status: $(raw_status(model))"))
end

function infeasible_or_unbounded!(model::Model)
    objective = objective_function(model)
    set_objective_function(model, AffExpr(0.0))
    optimize!(model)
    outcome = get(OUTCOMES, termination_status(model), :infeasible)
    set_objective_function(model, objective)
    return outcome == :optimal ? :unbounded : outcome
end

"`:optimal`, `:infeasible` or `:unbounded`. With a `session`, throws when its time is up."
function solve_lp!(model::Model, session::Union{Nothing, Session} = nothing)
    session === nothing || limit!(model, session)
    outcome = run!(model)
    outcome in (:stopped, :enough) || return outcome
    termination_status(model) == MOI.TIME_LIMIT && throw(OutOfTime())
    throw(session !== nothing && remaining(session) <= 0 ? OutOfTime() : InterruptException())
end

"For an LP that relaxes the leader's problem."
function require_optimal(outcome::Symbol)
    outcome == :infeasible && throw(InfeasibleLeader())
    require(outcome != :unbounded, "the leader's profit has no limit: bound its columns")
    return
end

"The values of all of a model's variables, which outlive changes to the model."
struct Point
    values::Vector{Float64}
end

function Point(model::Model)
    if mode(model) == DIRECT
        values = zeros(num_variables(model))
        HiGHS.Highs_getSolution(attached_highs(model), values, C_NULL, C_NULL, C_NULL)
        return Point(values)
    end
    variables = MOI.VariableIndex.(1:num_variables(model))
    return Point(MOI.get(backend(model), MOI.VariablePrimal(), variables))
end

"The objective's rate of change with each variable, at the optimum of an LP."
function reduced_profits(model::Model)
    mode(model) == DIRECT || return Point(reduced_cost.(all_variables(model)))
    rates = zeros(num_variables(model))
    HiGHS.Highs_getSolution(attached_highs(model), C_NULL, rates, C_NULL, C_NULL)
    return Point(rates)
end

"The duals of a minimisation, whose only rows these are. HiGHS gives them all at once."
function all_duals(model::Model, rows::Vector{ConstraintRef})
    mode(model) == DIRECT || return Float64[dual(row) for row in rows]
    duals = zeros(length(rows))
    HiGHS.Highs_getSolution(attached_highs(model), C_NULL, C_NULL, C_NULL, duals)
    return duals
end

"""
How each variable changes with each of the first `count`, while the last solve's basis stays as it
is: a column for each of those. `nothing` if the optimizer does not say.
"""
function basis_rates(model::Model, count::Int)
    mode(model) == DIRECT || return nothing
    highs = attached_highs(model)
    basic = zeros(HiGHS.HighsInt, HiGHS.Highs_getNumRow(highs))
    HiGHS.Highs_getBasicVariables(highs, basic) == HiGHS.kHighsStatusOk || return nothing
    rates, reduced = zeros(num_variables(model), count), zeros(length(basic))
    for moved in 1:count
        status = HiGHS.Highs_getReducedColumn(highs, moved - 1, reduced, C_NULL, C_NULL)
        status == HiGHS.kHighsStatusOk || return nothing
        # HiGHS counts columns from 0, and gives a row's slack a negative number.
        for (column, rate) in zip(basic, reduced)
            column >= 0 && (rates[column + 1, moved] = -rate)
        end
    end
    return rates
end

Base.getindex(point::Point, variable::VariableRef) = point.values[index(variable).value]
Base.getindex(point::Point, variables::Vector{VariableRef}) = [point[x] for x in variables]

function Base.getindex(point::Point, expression::AffExpr)
    terms = (coefficient * point[variable] for (coefficient, variable) in linear_terms(expression))
    return sum(terms; init = constant(expression))
end

has_integers(model::Model) = num_constraints(model, VariableRef, MOI.Integer) > 0

"""
Maximise a MILP, and return its `outcome`, its best `point` or `nothing`, and a `bound` that
always holds. `watch(objective, bound)` returns `true` to stop early.
"""
function branch_and_bound!(model::Model, session::Session, gap; nodes = nothing, watch = nothing)
    if !has_integers(model)
        outcome = solve_lp!(model, session)
        outcome == :optimal || return (; outcome, point = nothing, bound = Inf)
        return (; outcome, point = Point(model), bound = objective_value(model))
    end
    set_if_supported!(model, MOI.RelativeGapTolerance(), gap)
    set_if_supported!(model, MOI.AbsoluteGapTolerance(), max(gap, 1.0e-8))
    nodes === nothing || set_if_supported!(model, MOI.NodeLimit(), nodes)
    tune!(model, "mip_feasibility_tolerance" => 1.0e-7, "presolve" => "choose")
    seen, enough = Ref(Inf), Ref(false)
    function look(objective, bound)
        seen[] = isfinite(bound) ? bound : Inf
        enough[] = watch !== nothing && watch(isfinite(objective) ? objective : -Inf, seen[])
        return enough[]
    end
    limit!(model, session, look)
    outcome = run!(model; doubt_infeasible = true)
    outcome in (:infeasible, :unbounded) && return (; outcome, point = nothing, bound = Inf)
    if termination_status(model) == MOI.INTERRUPTED && !enough[] && remaining(session) > 0
        interrupt!(session)
    end
    point = primal_status(model) == MOI.FEASIBLE_POINT ? Point(model) : nothing
    # HiGHS's own figure is unset if it is stopped while it completes a start.
    bound = outcome == :stopped && is_highs(model) ? seen[] : objective_bound(model)
    return (; outcome, point, bound = isfinite(bound) ? bound : Inf)
end

"""
The best point that has the integers of `point`, or `nothing`. A MILP's tolerances can leave a
quantity just past a price step; an LP with every choice fixed does not.
"""
function polish!(model::Model, point::Point)
    has_integers(model) || return point
    undo = fix_discrete_variables(x -> round(point[x]), model)
    unlimit!(model)
    exact = solve_lp!(model) == :optimal ? Point(model) : nothing
    undo()
    return exact
end

"The status of each column and row at the end of one of HiGHS's solves."
const Basis = NTuple{2, Vector{HiGHS.HighsInt}}

function saved_basis(model::Model)
    is_highs(model) || return nothing
    highs = attached_highs(model)
    columns = zeros(HiGHS.HighsInt, HiGHS.Highs_getNumCol(highs))
    rows = zeros(HiGHS.HighsInt, HiGHS.Highs_getNumRow(highs))
    HiGHS.Highs_getBasis(highs, columns, rows)
    return (columns, rows)
end

"The model must have been built in the same way as the one that the basis came from."
function restore_basis!(model::Model, basis::Union{Nothing, Basis})
    basis === nothing || HiGHS.Highs_setBasis(attached_highs(model), basis...)
    return
end
