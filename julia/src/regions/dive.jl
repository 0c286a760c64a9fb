# A diving heuristic that turns the LP relaxation into a feasible bid.
#
# It fixes the regions and binaries that the relaxation is surest of, solves again, and repeats.

const WHOLE = 1.0e-7
const UNCONFINED = 0

struct Dive
    form::Disjunction
    session::Session
    # The region that each block is held to, and the integer columns that are held.
    confined::Vector{Int}
    settled::Set{Int}
end

"""
The leader's values, or `nothing` at a dead end. The model must hold its solved relaxation, and is
of no use afterwards. Each block's regions that have a share along the way are added to `visited`.
"""
function dive!(form::Disjunction, session::Session, visited = Vector{Int}[]; share = 0.25)
    dive = Dive(form, session, fill(UNCONFINED, length(form.weights)), Set{Int}())
    return descend!(dive, visited, share)
end

function descend!(dive::Dive, visited, share::Float64)
    form = dive.form
    (; leader, blocks) = form.mapped.program
    while true
        point = Point(form.model)
        for (regions, mixture) in zip(visited, form.weights)
            union!(regions, findall(>(WHOLE), shares(mixture, point)))
        end
        values, stubborn = round_freely(leader, point[form.y])
        setdiff!(stubborn, dive.settled)
        if isempty(stubborn)
            mixed = overpaid_blocks(dive, point)
            isempty(mixed) && return values
            fix_regions!(dive, surest(at -> blocks[at].scenario, mixed, share), point) ||
                return nothing
        else
            sort!(stubborn; by = column -> abs(values[column] - round(values[column])))
            fix_integers!(dive, surest(at -> leader.scenario[at], stubborn, 0.25), values) ||
                return nothing
        end
    end
end

"The first `share` of each scenario's entries. Scenarios barely interact, so all can move."
function surest(scenario_of, sorted::Vector{Int}, share::Float64)
    room = Dict{Int, Float64}()
    foreach(at -> room[scenario_of(at)] = get(room, scenario_of(at), 0.0) + share, sorted)
    return filter(at -> (room[scenario_of(at)] -= 1) > -1, sorted)
end

is_feasible!(dive::Dive) = solve_lp!(dive.form.model, dive.session) == :optimal

"Blocks that are paid more than their quantities would fetch, the least mixed first."
function overpaid_blocks(dive::Dive, point::Point)
    form, overpaid = dive.form, Tuple{Float64, Int}[]
    for at in findall(==(UNCONFINED), dive.confined)
        largest = maximum(shares(form.weights[at], point))
        largest < 1 - WHOLE || continue
        block, map = form.mapped.program.blocks[at], form.mapped.maps[at]
        sold = point[form.y[block.columns]]
        due = block.weight * dot(map.regions[locate(map, sold)].prices, sold)
        paid = sum(zip(form.owned[at], form.weights[at])) do (region, weights)
            return dot(revenues(block, region), point[weights])
        end
        paid > due + 1.0e-7 * max(abs(due), 1) && push!(overpaid, (-largest, at))
    end
    return last.(sort!(overpaid))
end

"Open only a region's corners, at what that region pays; or all, at what their owners pay."
function confine!(dive::Dive, block::Int, region::Int)
    (; form, confined), before = dive, dive.confined[block]
    before == region && return
    open_to(at) = at == UNCONFINED ? reduce(vcat, form.weights[block]) : form.spans[block][at]
    was_open, is_open = open_to(before), open_to(region)
    foreach(weight -> weight in is_open || set_upper_bound(weight, 0.0), was_open)
    foreach(weight -> weight in was_open || set_upper_bound(weight, OVER_ANY_WEIGHT), is_open)
    confined[block] = region
    form.spans[block] === form.weights[block] && return
    program = form.mapped.program
    own = program.blocks[block]
    paying = region == UNCONFINED ?
        form.owned[block] :
        form.mapped.maps[block].regions[region:region]
    paid = weight_of(program.probability, own.scenario) *
        reduce(vcat, [revenues(own, payer) for payer in paying])
    return set_objective_coefficient(form.model, is_open, paid)
end

"To each block's largest share; failing that to where it is now, which is feasible."
function fix_regions!(dive::Dive, blocks::Vector{Int}, point::Point)
    form = dive.form
    foreach(at -> confine!(dive, at, argmax(shares(form.weights[at], point))), blocks)
    is_feasible!(dive) && return true
    present = regions_at(form.mapped, point[form.y])
    foreach(at -> confine!(dive, at, present[at]), blocks)
    return is_feasible!(dive)
end

"All of `columns`; else the first alone, either way; else that with no region fixed."
function fix_integers!(dive::Dive, columns::Vector{Int}, values::Vector{Float64})
    nearest, first = round.(values[columns]), columns[1]
    settle!(dive, columns, nearest) && return true
    ways = (nearest[1], nearest[1] + sign(values[first] - nearest[1]))
    any(way -> settle!(dive, [first], [way]), ways) && return true
    foreach(block -> confine!(dive, block, UNCONFINED), eachindex(dive.confined))
    return any(way -> settle!(dive, [first], [way]), ways)
end

function settle!(dive::Dive, columns::Vector{Int}, values::Vector{Float64})
    leader = dive.form.mapped.program.leader
    all(leader.lower[columns] .<= values .<= leader.upper[columns]) || return false
    hold!(dive.form.y[columns], values)
    feasible = is_feasible!(dive)
    feasible ? union!(dive.settled, columns) : unsettle!(dive, columns)
    return feasible
end

function unsettle!(dive::Dive, columns)
    (; lower, upper) = dive.form.mapped.program.leader
    return foreach(at -> set_bounds!(dive.form.y[at], lower[at], upper[at]), columns)
end

"Round the integer columns that can be, at no loss and breaking no row, and list the others."
function round_freely(leader::Leader, relaxed::Vector{Float64})
    values, stubborn = copy(relaxed), Int[]
    activity = leader.matrix * values
    function fits(column, target)
        step = target - values[column]
        abs(step) <= WHOLE / 100 && return true
        leader.lower[column] <= target <= leader.upper[column] || return false
        return leader.profit[column] * step >= 0 &&
            all(entries(leader.matrix, column)) do (row, a)
                moved = activity[row] + a * step
                return leader.row_lower[row] - WHOLE <= moved <= leader.row_upper[row] + WHOLE
            end
    end
    for column in findall(leader.integer)
        nearest = round(values[column])
        target = fits(column, nearest) ? nearest : nearest + sign(values[column] - nearest)
        if fits(column, target)
            for (row, coefficient) in entries(leader.matrix, column)
                activity[row] += coefficient * (target - values[column])
            end
            values[column] = target
        else
            push!(stubborn, column)
        end
    end
    return values, stubborn
end
