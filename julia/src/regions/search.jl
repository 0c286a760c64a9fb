# Search the price regions for the best bid, until its gap is proven.
#
# An LP relaxation gives the bound and a dive gives an answer. While the gap is open, each scenario
# is improved alone, and last the whole model goes to branch and bound.

"Improving a scenario is a heuristic, so it is not worth a long search."
const IMPROVING_NODES = 300
const MOST_IMPROVEMENTS = 5
"A shortlist has this many of a block's regions by reduced cost, besides those that were used."
const SHORTLISTED = 2

"With a good start, HiGHS's own heuristics cost more time than they save."
const FEW_HEURISTICS = Pair{
    String,
    Any,
}[
    "mip_heuristic_run_rins" => false,
    "mip_heuristic_run_root_reduced_cost" => false,
    "mip_heuristic_run_feasibility_jump" => false,
    "mip_detect_symmetry" => false,
    "mip_pscost_minreliable" => 0,
]
const LEAN_SEARCH = [FEW_HEURISTICS; "mip_heuristic_run_rens" => false]
const QUICK_SEARCH = [FEW_HEURISTICS; "mip_allow_restart" => false]

"Work on `best` until its gap is proven. With `nodes`, branch on no more than that many."
function solve_by_regions!(best::Incumbent, mapped::ProgramWithRegions; nodes = nothing)
    (; shortlist, promised) = relax_and_dive!(best, mapped, FEW_GROUPS)
    is_proven(best) && return
    stages = length(mapped.program.probability) > 1 ? split_stages(mapped.program) : nothing
    if stages !== nothing
        improve_in_turns!(best, mapped, furthest_behind_first(best, stages, promised), shortlist)
        is_proven(best) || relax_and_dive!(best, mapped, EVERY_REGION)
    elseif has_answer(best)
        branch_within!(best, mapped, shortlist)
    end
    is_proven(best) || branch!(best, mapped, nodes)
    return
end

"Solve the relaxation in `model`, and take its bound."
function relax!(best::Incumbent, model::Model, mapped::ProgramWithRegions, groups::Int)
    form = Relaxation(model, mapped, groups, best.session)
    require_optimal(solve_lp!(model, best.session))
    tighten!(best, objective_value(model))
    report!(best, "relaxation")
    return form
end

"""
Returns each block's `shortlist`, the regions that the relaxation used or nearly did, and the profit
that it `promised` each scenario.
"""
function relax_and_dive!(best::Incumbent, mapped::ProgramWithRegions, groups::Int)
    with_model(best.session) do model
        form = relax!(best, model, mapped, groups)
        shortlist = most_appealing(form)
        relaxed = Point(model)
        promised = Float64[relaxed[own] for own in form.earnings.own] .+
            relaxed[form.earnings.shared]
        values = dive!(form, best.session, shortlist)
        values === nothing || update!(best, mapped, values)
        report!(best, "dive")
        return (; shortlist, promised)
    end
end

"Each block's regions whose reduced profit is highest in the solved relaxation."
function most_appealing(form::Disjunction)
    reduced = reduced_profits(form.model)
    return map(form.weights) do mixture
        appeal = [maximum(weight -> reduced[weight], weights; init = -Inf) for weights in mixture]
        return first(sortperm(appeal; rev = true), SHORTLISTED)
    end
end

"The scenarios, starting with those that are likely to close most of the gap."
function furthest_behind_first(best::Incumbent, stages, promised::Vector{Float64})
    has_answer(best) || return stages.scenarios
    shortfall = promised - scenario_profit(best.program, best.values, best.prices)
    return stages.scenarios[sortperm(best.program.probability .* shortfall; rev = true)]
end

"Scenarios with the first stage held, then the first stage with their regions held."
function improve_in_turns!(
    best::Incumbent,
    mapped::ProgramWithRegions,
    scenarios::Vector{Stage},
    shortlist,
)
    for turn in 1:MOST_IMPROVEMENTS
        (is_proven(best) || !has_answer(best)) && return
        gap, within = turn == 1 ? (best.gap / 2, shortlist) : (best.gap / 10, nothing)
        better = improve_scenarios!(best, mapped, scenarios, gap, within)
        if better && !is_proven(best)
            refit!(best, mapped, best.values, regions_at(mapped, best.values))
        end
        report!(best, "improving scenarios")
        turn > 1 && !better && return
    end
    return
end

"Hold the first stage, and seek each scenario's own best answer. Returns whether that helped."
function improve_scenarios!(
    best::Incumbent,
    mapped::ProgramWithRegions,
    scenarios,
    gap,
    shortlist = nothing,
)
    values = improve_each(best, scenarios, gap) do own, stage, present
        part = ProgramWithRegions(stage, mapped)
        update!(own, part, present)
        shortlist === nothing || return branch_within!(own, part, shortlist[stage.blocks])
        return solve_by_regions!(own, part; nodes = IMPROVING_NODES)
    end
    return update!(best, mapped, values)
end

"""
Keep the integers of `values` and one region of each block, and optimise the rest. This also takes
out the slack that a MILP's tolerances leave, which could cross a price step.
"""
function refit!(best::Incumbent, mapped::ProgramWithRegions, values, regions::Vector{Int})
    whole = findall(mapped.program.leader.integer)
    program = holding(mapped.program, whole, round.(values[whole]))
    fixed = with(restricted(mapped, [[at] for at in regions]); program)
    with_model(best.session; presolve = true) do model
        form = Disjunction(model, fixed, 1, best.session)
        maximize!(form)
        return solve_lp!(model) == :optimal && update!(best, mapped, Point(model)[form.y])
    end
end

"Branch over every region, for a bound."
function branch!(best::Incumbent, mapped::ProgramWithRegions, nodes)
    every = [collect(eachindex(map.regions)) for map in mapped.maps]
    tuning = relative_gap(best.objective, best.bound) < 0.02 ? LEAN_SEARCH : empty(LEAN_SEARCH)
    found = search!(best, mapped, every, FEW_GROUPS, tuning, best.gap; nodes, watch = watcher(best))
    return conclude_branching!(best, found)
end

"Branch within a shortlist of regions, which is quick but proves no bound."
function branch_within!(best::Incumbent, mapped::ProgramWithRegions, shortlist::Vector{Vector{Int}})
    kept = union.(shortlist, regions_at(mapped, best.values))
    tuning = union(LEAN_SEARCH, QUICK_SEARCH)
    search!(best, mapped, kept, 1, tuning, best.gap / 4; nodes = IMPROVING_NODES)
    report!(best, "branching")
    return
end

function search!(
    best::Incumbent,
    mapped::ProgramWithRegions,
    kept,
    groups::Int,
    tuning,
    gap;
    limits...,
)
    with_model(best.session) do model
        form = Disjunction(model, restricted(mapped, kept), groups, best.session)
        choices = add_choices!(form)
        maximize!(form)
        if has_answer(best)
            present = positions_in(kept, regions_at(mapped, best.values))
            start_from!(form.y, choices, best, present)
        end
        tune!(model, tuning...)
        found = branch_and_bound!(model, best.session, gap; limits...)
        if found.point !== nothing
            regions = Int[
                own[argmax(shares(mixture, found.point))]
                for (own, mixture) in zip(kept, form.weights)
            ]
            refit!(best, mapped, found.point[form.y], regions)
        end
        return found
    end
end

positions_in(lists, items) = Int[findfirst(==(item), list) for (list, item) in zip(lists, items)]

"Start from the best answer's integers, with each block's choice at its `present` position."
function start_from!(y::Vector{VariableRef}, choices, best::Incumbent, present)
    whole = best.program.leader.integer
    foreach(set_start_value, y[whole], round.(best.values[whole]))
    for (binaries, position) in zip(choices, present), (at, binary) in enumerate(binaries)
        set_start_value(binary, Float64(at == position))
    end
    return
end

function conclude_branching!(best::Incumbent, found)
    # To call a model infeasible that has a known answer is a slip, and proves nothing.
    found.outcome == :infeasible && has_answer(best) || require_optimal(found.outcome)
    tighten!(best, found.bound)
    report!(best, "branching")
    if !is_proven(best) && found.outcome == :stopped && remaining(best.session) < 0.1
        throw(OutOfTime())
    end
    return
end
