# An optimizer that the package cannot tell is HiGHS, and that has SOS1 constraints: it branches on
# them, with no bound on their variables.

function other_optimizer()
    store = MOI.Utilities.UniversalFallback(MOI.Utilities.Model{Float64}())
    optimizer = MOI.Utilities.MockOptimizer(store; eval_variable_constraint_dual = false)
    MOI.Utilities.set_mock_optimize!(optimizer, branch_on_sets!)
    return optimizer
end

function branch_on_sets!(outer)
    model = Model(HiGHS.Optimizer)
    set_silent(model)
    plain = MOI.Utilities.ModelFilter(outer) do item
        item isa MOI.ConstraintIndex && return !(item isa MOI.ConstraintIndex{<:Any, <:MOI.SOS1})
        return item isa Tuple ? !(item[2] <: MOI.SOS1) : !(item isa MOI.VariablePrimalStart)
    end
    moved = MOI.copy_to(backend(model), plain)
    variables = MOI.get(outer, MOI.ListOfVariableIndices())
    listed = MOI.ListOfConstraintIndices{MOI.VectorOfVariables, MOI.SOS1{Float64}}()
    pairs = map(MOI.get(outer, listed)) do set
        members = MOI.get(outer, MOI.ConstraintFunction(), set).variables
        return [VariableRef(model, moved[x]) for x in members]
    end
    best, status = -Inf, MOI.INFEASIBLE
    function visit(open)
        optimize!(model)
        ended = termination_status(model)
        ended == MOI.INFEASIBLE && return
        solved = ended == MOI.OPTIMAL
        solved && !isempty(pairs) && objective_value(model) <= best && return
        broken = findfirst(pair -> !solved || minimum(abs ∘ value, pair) > 1.0e-9, open)
        if broken !== nothing
            for variable in open[broken]
                row = @constraint(model, variable == 0)
                visit(open[eachindex(open) .!= broken])
                delete(model, row)
            end
            return
        end
        status, best = ended, solved ? objective_value(model) : Inf
        solved || return
        MOI.set(
            outer,
            MOI.VariablePrimal(),
            variables,
            [value(VariableRef(model, moved[x])) for x in variables],
        )
        has_duals(model) || return
        for (F, S) in MOI.get(plain, MOI.ListOfConstraintTypesPresent())
            for row in MOI.get(outer, MOI.ListOfConstraintIndices{F, S}())
                MOI.set(
                    outer,
                    MOI.ConstraintDual(),
                    row,
                    MOI.get(backend(model), MOI.ConstraintDual(), moved[row]),
                )
            end
        end
    end
    visit(pairs)
    found = status == MOI.OPTIMAL ? MOI.FEASIBLE_POINT : MOI.NO_SOLUTION
    MOI.set(outer, MOI.TerminationStatus(), status)
    MOI.set(outer, MOI.ResultCount(), 1)
    MOI.set(outer, MOI.PrimalStatus(), found)
    MOI.set(outer, MOI.DualStatus(), found)
    MOI.set(outer, MOI.ObjectiveBound(), best)
    return
end
