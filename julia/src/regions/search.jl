# The `regions` method: relax, dive, improve each scenario, and branch only if the gap needs it.

"Improving a scenario is a heuristic, so it is not worth a long search."
const IMPROVING_NODES = 300
const MOST_IMPROVEMENTS = 5

"With a good start from the dive, HiGHS's own heuristics cost more time than they save."
const LEAN_SEARCH = (
    "mip_heuristic_run_rins" => false,
    "mip_heuristic_run_rens" => false,
    "mip_heuristic_run_root_reduced_cost" => false,
    "mip_heuristic_run_feasibility_jump" => false,
    "mip_detect_symmetry" => false,
    "mip_pscost_minreliable" => 0,
)

"Work on `best` until its gap is proven. With `nodes`, branch on no more than that many."
function solve_by_regions!(best::Incumbent, mapped::Mapped; nodes = nothing)
    relax_and_dive!(best, mapped, FEW_GROUPS)
    is_proven(best) && return
    stages = length(mapped.program.probability) > 1 ? split_stages(mapped.program) : nothing
    if stages !== nothing
        for _ in 1:MOST_IMPROVEMENTS
            has_answer(best) || break
            improve_scenarios!(best, mapped, stages.scenarios, best.gap / 10) || break
            refit!(best, mapped, best.values, regions_at(mapped, best.values))
            report!(best, "improving scenarios")
            is_proven(best) && return
        end
        relax_and_dive!(best, mapped, EVERY_REGION)
    end
    is_proven(best) || branch!(best, mapped, nodes)
    return
end

function relax_and_dive!(best::Incumbent, mapped::Mapped, groups::Int)
    with_model(best.session) do model
        form = Disjunction(model, mapped, groups, best.session)
        maximize!(form)
        require_optimal(solve_lp!(model, best.session))
        tighten!(best, objective_value(model))
        report!(best, "relaxation")
        values = dive!(form, best.session)
        values === nothing || offer!(best, mapped, values)
        return report!(best, "dive")
    end
end

"""
Keep the integers of `values` and one region of each block, and optimise the rest. This also takes
out the slack that a MILP's tolerances leave, which could cross a price step.
"""
function refit!(best::Incumbent, mapped::Mapped, values, regions::Vector{Int})
    whole = findall(mapped.program.leader.integer)
    program = holding(mapped.program, whole, round.(values[whole]))
    maps = PriceMap[PriceMap([it.regions[at]], it.tolerance) for (it, at) in zip(mapped.maps, regions)]
    with_model(best.session; presolve = true) do model
        form = Disjunction(model, Mapped(program, maps, mapped.neighbourhoods), 1, best.session)
        maximize!(form)
        return solve_lp!(model) == :optimal && offer!(best, mapped, Point(model)[form.y])
    end
end

function branch!(best::Incumbent, mapped::Mapped, nodes)
    with_model(best.session) do model
        form = Disjunction(model, mapped, FEW_GROUPS, best.session)
        choices = add_choices!(form)
        maximize!(form)
        if has_answer(best)
            whole = mapped.program.leader.integer
            set_start_value.(form.y[whole], round.(best.values[whole]))
            for (chosen, region) in zip(choices, regions_at(mapped, best.values))
                set_start_value.(chosen, Float64.(eachindex(chosen) .== region))
            end
            relative_gap(best.objective, best.bound) < 0.02 && tune!(model, LEAN_SEARCH...)
        end
        found = branch_and_bound!(model, best.session, best.gap; nodes, watch = watcher(best))
        if found.point !== nothing
            regions = Int[argmax(shares(form, at, found.point)) for at in eachindex(choices)]
            refit!(best, mapped, found.point[form.y], regions)
        end
        return conclude_branching!(best, found)
    end
end

function conclude_branching!(best::Incumbent, found)
    if found.outcome == :infeasible && has_answer(best)
        throw(SolverFailure("numerical trouble: the optimizer rejects a point that is feasible"))
    end
    require_optimal(found.outcome)
    tighten!(best, found.bound)
    report!(best, "branching")
    if !is_proven(best) && found.outcome == :stopped && remaining(best.session) < 0.1
        throw(OutOfTime())
    end
    return
end

"Hold the first stage, and seek each scenario's own best answer. Returns whether that helped."
function improve_scenarios!(best::Incumbent, mapped::Mapped, scenarios::Vector{Stage}, gap)
    values = improve_each(best, scenarios, gap) do own, stage, present
        part = Mapped(stage, mapped)
        offer!(own, part, present)
        return solve_by_regions!(own, part; nodes = IMPROVING_NODES)
    end
    return offer!(best, mapped, values)
end
