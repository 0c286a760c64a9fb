# Benders decomposition [27], [28]: a master for the first stage, and an LP for each scenario.
#
# Cuts come from each scenario's relaxation, so the master's value is a bound whatever the recourse.
# Answers come from the scenarios' own integer problems, so the gap between the two is a true one.

const MOST_ITERATIONS = 2000
const MOST_STRENGTHENINGS = 3

function solve_by_benders!(best::Incumbent, mapped::ProgramWithRegions)
    stages, session = split_stages(mapped.program), best.session
    if stages === nothing
        throw(MethodUnsuited("benders needs scenarios that share only the first stage"))
    end
    subproblems = [
        Subproblem(stage, mapped, session, at <= MOST_KEPT_MODELS)
        for (at, stage) in enumerate(stages.scenarios)
    ]
    try
        with_model(session) do model
            master = Master(
                model,
                mapped.program,
                ProgramWithRegions(stages.first, mapped),
                session,
            )
            return decompose!(best, mapped, stages, master, subproblems)
        end
    finally
        foreach(release!, subproblems)
    end
    return
end

cuts_from(work, subproblems) = Vector{Cut}(map_in_parallel(work, subproblems))

function decompose!(
    best::Incumbent,
    mapped::ProgramWithRegions,
    stages,
    master::Master,
    subproblems,
)
    gap = best.gap / 10
    if has_answer(best)
        centre = best.values[stages.first.columns]
    else
        add_cuts!(master, cuts_from(flat_cut, subproblems))
        _, centre = solve_master!(master)
    end
    centre = converge!(best, master, subproblems, centre)
    replies = find_answer!(best, mapped, subproblems, centre)
    has_answer(best) && improve_replies!(best, mapped, stages, replies)
    for _ in 1:MOST_STRENGTHENINGS
        is_proven(best) && break
        add_cuts!(
            master,
            cuts_from(subproblem -> integer_cut(subproblem, centre, gap), subproblems),
        )
        bound, centre = solve_master!(master)
        tighten!(best, bound)
        report!(best, "integer cuts")
        is_proven(best) || find_answer!(best, mapped, subproblems, centre)
    end
    return
end

"Maximise the relaxation. A box around the best point so far keeps the steps from swinging."
function converge!(best::Incumbent, master::Master, subproblems, centre::Vector{Float64})
    point, reached, radius = centre, -Inf, 0.1
    for iteration in 1:MOST_ITERATIONS
        cuts = cuts_from(Base.Fix2(cut_at, point), subproblems)
        add_cuts!(master, cuts)
        value = evaluate!(master, cuts, point)
        if value > reached
            centre, reached, radius = point, value, min(1.3 * radius, 1.0)
        elseif isfinite(reached)
            radius = max(radius / 2, 1.0e-3)
        end
        bound, point = solve_master!(master)
        tighten!(best, bound)
        report!(best, "benders iteration $iteration")
        relative_gap(reached, bound) <= max(best.gap / 10, 1.0e-9) && break
        isfinite(reached) || continue
        promised, boxed = solve_master!(master, centre, radius)
        # Near the end the box holds no gain, and only the distant points are left to rule out.
        promised - reached > 0.05 * (bound - reached) && (point = boxed)
    end
    return centre
end

"Returns the scenarios' replies, or `nothing` if one has none."
function find_answer!(
    best::Incumbent,
    mapped::ProgramWithRegions,
    subproblems,
    first::Vector{Float64},
)
    replies = map_in_parallel(subproblem -> reply(subproblem, first, best.gap / 10), subproblems)
    any(isnothing, replies) && return nothing
    values = zeros(length(mapped.program.leader.profit))
    for (subproblem, own::Reply) in zip(subproblems, replies)
        values[subproblem.stage.columns] = own.values
    end
    update!(best, mapped, values)
    report!(best, "scenario dives")
    return Vector{Reply}(replies)
end

"Branch in each scenario until the gap is proven: first within its shortlist, then in full."
function improve_replies!(best::Incumbent, mapped::ProgramWithRegions, stages, replies)
    scenarios = stages.scenarios
    if replies !== nothing && !is_proven(best)
        shortlist = fill(Int[], length(mapped.maps))
        foreach((stage, own) -> shortlist[stage.blocks] = own.shortlist, scenarios, replies)
        scenarios = furthest_behind_first(best, stages, Float64[own.promised for own in replies])
        improve_scenarios!(best, mapped, scenarios, best.gap / 2, shortlist)
        report!(best, "improving scenarios")
    end
    is_proven(best) && return
    improve_scenarios!(best, mapped, scenarios, best.gap / 10)
    return report!(best, "improving scenarios")
end
