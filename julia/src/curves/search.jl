# Programs with curves: a bound from free quantities, and answers that are built curve by curve.
# The model of all curves at once is exact, but its relaxation is weak. So it is solved whole only
# when it is small, and otherwise the gap that remains is reported.

"With up to this many outcomes the exact model is solved to the end."
const FEW_OUTCOMES = 400
"With up to this many it is given a short search, for its bound."
const MODERATE_OUTCOMES = 2500
const MODERATE_NODES = 200
"About how many outcomes are open when one curve is chosen, and the nodes spent on it."
const OPEN_OUTCOMES = 250
const CURVE_NODES = 10
const MOST_SWEEPS = 4

mutable struct CurveSearch
    const best::Incumbent
    const mapped::Mapped
    const outcomes::Outcomes
    # Blocks that are chosen together: each curve's, and then those on none.
    const groups::Vector{Vector{Int}}
    # The outcomes of the best answer.
    chosen::Vector{Int}
    # Once set, no scenario may earn less than this, and their plain mean is sought.
    floors::Union{Nothing, Vector{Float64}}
end

function CurveSearch(best::Incumbent)
    (; program, session) = best
    mapped, groups = Mapped(program, session), [curve.blocks for curve in program.curves]
    others = setdiff(eachindex(program.blocks), reduce(vcat, groups))
    isempty(others) || push!(groups, others)
    return CurveSearch(best, mapped, Outcomes(mapped, session), groups, Int[], nothing)
end

function solve_with_curves!(best::Incumbent, method::Symbol)
    program = best.program
    method in (:auto, :regions) ||
        throw(MethodUnsuited("curves need the method \"regions\", not \"$method\""))
    search = CurveSearch(best)
    count = sum(length, search.outcomes.ways)
    start_flat!(search)
    relaxed = bound_by_free_quantities!(search)
    if count > FEW_OUTCOMES && !is_proven(best)
        build!(search, relaxed)
        for _ in 1:MOST_SWEEPS
            before = best.objective
            sweep!(search)
            best.objective - before > max(best.gap, 1.0e-3) * abs(best.objective) || break
        end
    end
    if !is_proven(best) && (count <= MODERATE_OUTCOMES || !has_answer(best))
        solve_whole!(search, has_answer(best) && count > FEW_OUTCOMES)
    end
    if has_answer(best) && has_idle_scenarios(program)
        search.floors = scenario_profit(program, best.values, best.prices)
        best.cut_short = true
        count <= FEW_OUTCOMES ? solve_whole!(search, true) : sweep!(search)
        best.cut_short = false
    end
    return
end

"One quantity whatever the price is a curve too, and is found at once."
function start_flat!(search::CurveSearch)
    (; program, session) = search.best
    values = with_model(session) do model
        y = add_leader!(model, program.leader)
        require_integers!(y, program.leader)
        for (; columns, least_end) in program.curves
            foreach(column -> @constraint(model, y[column] == y[columns[1]]), columns[2:end])
            least_end === nothing || @constraint(model, y[columns[1]] >= y[least_end])
        end
        set_objective(model, MAX_SENSE, weighted_sum(program.leader.profit, y))
        point = branch_and_bound!(model, session, 0.05).point
        return point === nothing ? nothing : point[y]
    end
    values === nothing || settle!(search, regions_at(search.mapped, values), values)
    report!(search.best, "flat curves")
    return
end

function bound_by_free_quantities!(search::CurveSearch)
    with_model(search.best.session) do model
        form = relax!(search.best, model, search.mapped, FEW_GROUPS)
        return Point(model)[form.y]
    end
end

"Choose the curves in turn, while those still to come are relaxed to free quantities."
function build!(search::CurveSearch, values::Vector{Float64})
    (; best, outcomes, groups), leader = search, search.best.program.leader
    allowed = [findall(it -> it.low == it.high, own) for own in outcomes.ways]
    loose, wanted = trues(length(allowed)), leader.scenario .== FIRST_STAGE
    for (number, group) in enumerate(groups)
        loose[group] .= false
        wanted[nearby_columns(search, group)] .= true
        partly_whole = with(leader; integer = leader.integer .& wanted)
        allowed[group] = nearest_outcomes(search, group, values)
        found = choose(search, partly_whole, allowed; loose)
        if found.values === nothing
            allowed[group] = [collect(eachindex(own)) for own in outcomes.ways[group]]
            found = choose(search, partly_whole, allowed; loose)
            found.values === nothing && return
        end
        values = found.values
        allowed[group] = [[at] for at in found.chosen[group]]
        report!(best, "building curve $number of $(length(groups))")
    end
    settle!(search, only.(allowed), values)
    return
end

"Choose each curve anew, while the others keep their outcomes but may still move."
function sweep!(search::CurveSearch)
    (; best, groups) = search
    for (number, group) in enumerate(groups)
        (!has_answer(best) || (is_proven(best) && search.floors === nothing)) && return
        allowed = [[at] for at in search.chosen]
        foreach(union!, allowed[group], nearest_outcomes(search, group, best.values))
        held = setdiff(findall(best.program.leader.integer), nearby_columns(search, group))
        leader = holding(best.program, held, round.(best.values[held])).leader
        found = choose(search, leader, allowed; warm = true)
        found.values === nothing || settle!(search, found.chosen, found.values)
        report!(best, "improving curve $number of $(length(groups))")
    end
    return
end

function solve_whole!(search::CurveSearch, brief::Bool)
    best, exact = search.best, search.floors === nothing
    allowed = [collect(eachindex(own)) for own in search.outcomes.ways]
    nodes, watch = brief ? MODERATE_NODES : nothing, exact ? watcher(best) : nothing
    found = choose(search, best.program.leader, allowed; warm = true, best.gap, nodes, watch)
    found.values === nothing || settle!(search, found.chosen, found.values)
    exact ? conclude_branching!(best, found) : check_time(best.session)
    return
end

function nearby_columns(search::CurveSearch, group::Vector{Int})
    return Int[column for part in search.mapped.neighbourhoods[group] for column in part.columns]
end

"The outcomes of a group's blocks, thinned to those nearest the leader's values if they are many."
function nearest_outcomes(search::CurveSearch, group::Vector{Int}, values::Vector{Float64})
    (; program, ways, ladders) = search.outcomes
    quota = max(OPEN_OUTCOMES ÷ length(group), 12)
    ladder = findfirst(it -> it.curve.blocks == group, ladders)
    axes = ladder === nothing ? ones(Int, length(group)) : ladders[ladder].axes
    return map(group, axes) do block, axis
        own, sold = ways[block], values[program.blocks[block].columns]
        length(own) <= quota && return collect(eachindex(own))
        distances = map(own) do (; region)
            apart = map(eachindex(sold)) do at
                least, most = extrema(corner -> corner[at], region.corners)
                return max(least - sold[at], sold[at] - most, 0.0)
            end
            return (round(sum(apart) - apart[axis]; digits = 6), apart[axis])
        end
        order, on_step = sortperm(distances), at -> own[at].low != own[at].high
        return [first(filter(!on_step, order), quota ÷ 2); first(filter(on_step, order), quota ÷ 2)]
    end
end

function maximize!(model::Model, search::CurveSearch, earnings::Earnings)
    program, floors = search.best.program, search.floors
    floors === nothing && return maximize!(model, program, earnings)
    for (own, floor) in zip(earnings.own, floors)
        @constraint(model, earnings.shared + own >= floor - 1.0e-11 * abs(floor))
    end
    evenly = with(program; risk = Risk(), probability = fill(1 / length(floors), length(floors)))
    return maximize!(model, evenly, earnings)
end

"Branch over the `allowed` outcomes. With `warm`, start from the best answer."
function choose(
    search::CurveSearch,
    leader::Leader,
    allowed::Vector{Vector{Int}};
    loose = falses(length(allowed)),
    warm = false,
    gap = max(search.best.gap, 1.0e-3) / length(search.groups),
    nodes = CURVE_NODES,
    watch = nothing,
)
    best = search.best
    with_model(best.session) do model
        form = Chained(model, search.outcomes, leader, allowed, loose)
        maximize!(model, search, form.earnings)
        if warm && has_answer(best)
            start_from!(form.y, form.choices, best, positions_in(allowed, search.chosen))
        end
        nodes === nothing || tune!(model, QUICK_SEARCH...)
        (; outcome, point, bound) = branch_and_bound!(model, best.session, gap; nodes, watch)
        point === nothing && return (; outcome, bound, values = nothing, chosen = nothing)
        return (; outcome, bound, values = point[form.y], chosen = chosen_outcomes(form, point))
    end
end

"""
Keep these outcomes and the integers, optimise the rest, and offer it. This also takes out the
slack that a MILP's tolerances leave, which could cross a step.
"""
function settle!(search::CurveSearch, chosen::Vector{Int}, values::Vector{Float64})
    (; best, outcomes) = search
    rounded, stubborn = round_freely(best.program.leader, values)
    held = setdiff(findall(best.program.leader.integer), stubborn)
    leader = holding(best.program, held, rounded[held]).leader
    unhurried = Session(; best.session.optimizer)
    exact = with_model(unhurried; presolve = true) do model
        form = Chained(model, outcomes, leader, [[at] for at in chosen], falses(length(chosen)))
        maximize!(model, search, form.earnings)
        point = branch_and_bound!(model, unhurried, 1.0e-6; nodes = MODERATE_NODES).point
        point = point === nothing ? nothing : polish!(model, point)
        return point === nothing ? nothing : point[form.y]
    end
    exact === nothing && return
    taken = getindex.(outcomes.ways, chosen)
    offer!(best, exact, [outcome.region.prices for outcome in taken])
    best.values === exact || return
    search.chosen = chosen
    best.curves = [staircase(it, taken[it.curve.blocks], exact) for it in outcomes.ladders]
    return
end
