# Split a two-stage bid into what is decided once and what each scenario decides for itself.

"""
A program of one scenario, over some `columns` and `blocks` of the whole. A scenario's first
`shared` columns are the first stage's, and earn it nothing.
"""
struct Stage
    program::Program
    columns::Vector{Int}
    blocks::Vector{Int}
    shared::Int
    scenario::Int
end

"The `first` stage and the `scenarios`; `nothing` if a row or a block ties two scenarios."
function split_stages(program::Program)
    leader, count = program.leader, length(program.probability)
    row_scenario = fill(FIRST_STAGE, length(leader.row_lower))
    for (column, scenario) in enumerate(leader.scenario), (row, _) in entries(leader.matrix, column)
        scenario == FIRST_STAGE && continue
        row_scenario[row] in (FIRST_STAGE, scenario) || return nothing
        row_scenario[row] = scenario
    end
    for block in program.blocks
        touched = leader.scenario[[block.columns; block.nearby]]
        all(in((FIRST_STAGE, block.scenario)), touched) || return nothing
    end
    columns, rows = by_stage(leader.scenario, count), by_stage(row_scenario, count)
    blocks = by_stage(Int[block.scenario for block in program.blocks], count)
    first = Stage(program, columns[1], rows[1], blocks[1], 0, FIRST_STAGE)
    scenarios = map(1:count) do scenario
        own, shared = [columns[1]; columns[scenario + 1]], length(columns[1])
        return Stage(program, own, rows[scenario + 1], blocks[scenario + 1], shared, scenario)
    end
    return (; first, scenarios)
end

function by_stage(scenarios::Vector{Int}, count::Int)
    members = [Int[] for _ in 0:count]
    foreach(at -> push!(members[scenarios[at] + 1], at), eachindex(scenarios))
    return members
end

"A function that gives the positions within `columns` of some of them."
function renumbering(columns::Vector{Int})
    position = Dict(zip(columns, eachindex(columns)))
    return wanted -> Int[position[column] for column in wanted]
end

function Stage(program::Program, columns, rows, blocks, shared::Int, scenario::Int)
    leader, renumber = restricted(program.leader, rows, columns), renumbering(columns)
    leader.profit[1:shared] .= 0.0
    leader.scenario .= 1
    own = Block[
        with(
            block;
            scenario = 1,
            columns = renumber(block.columns),
            nearby = renumber(block.nearby),
        )
        for block in program.blocks[blocks]
    ]
    constant = scenario == FIRST_STAGE ? [0.0] : [program.constant[scenario]]
    return Stage(Program(; leader, blocks = own, constant), columns, blocks, shared, scenario)
end

"The program with some of the leader's columns fixed."
function holding(program::Program, columns, values)
    lower, upper = copy(program.leader.lower), copy(program.leader.upper)
    lower[columns] = upper[columns] = values
    return with(program; leader = with(program.leader; lower, upper))
end

"The scenario with the first stage fixed."
function given(stage::Stage, first::Vector{Float64})
    return with(stage; program = holding(stage.program, 1:(stage.shared), first))
end

function ProgramWithRegions(stage::Stage, whole::ProgramWithRegions)
    renumber = renumbering(stage.columns)
    parts = whole.neighbourhoods[stage.blocks]
    renumbered = Neighbourhood[with(part; columns = renumber(part.columns)) for part in parts]
    return ProgramWithRegions(stage.program, whole.maps[stage.blocks], renumbered)
end

"""
Hold the first stage of the best answer, and let `improve!(own::Incumbent, stage, values)` work on
each scenario from its present `values`. Returns the leader's values after that.

If the gap is open, and the gains simply add up, this stops as soon as they close it.
"""
function improve_each(improve!, best::Incumbent, scenarios::Vector{Stage}, gap)
    values, reached = copy(best.values), Ref(best.objective)
    may_stop = is_neutral(best.program.risk) && !is_proven(best)
    function adopt!((stage, own))
        has_answer(own) || return false
        present, recourse = values[stage.columns], (stage.shared + 1):length(stage.columns)
        before = only(scenario_profit(
            own.program,
            present,
            best.prices[stage.blocks],
            followers(stage),
        ))
        reached[] += best.program.probability[stage.scenario] * (own.objective - before)
        values[stage.columns[recourse]] = own.values[recourse]
        return may_stop && relative_gap(reached[], best.bound) <= best.gap
    end
    followers(stage) = isempty(best.followers) ? best.followers : best.followers[stage.blocks]
    map_in_parallel(scenarios; until = adopt!, best.session) do stage
        present = best.values[stage.columns]
        fixed = given(stage, present[1:(stage.shared)])
        own = Incumbent(; fixed.program, best.session, best.method, gap, quiet = true)
        unless_thrown(OutOfTime) do
            check_time(best.session)
            return improve!(own, fixed, present)
        end
        return stage, own
    end
    return values
end
