# The owner's problem [1] as a disjunctive program: choose one price region in each market.

"As `groups`: nearly all the tightness of a copy for each region, in a tenth of the time."
const FEW_GROUPS = 3
"As `groups`: the tightest form, and the largest."
const EVERY_REGION = typemax(Int)
"""
No weight reaches this, so it changes no dual. But the dual simplex method can start at once, and
takes a quarter fewer steps, if each variable has two bounds.
"""
const OVER_ANY_WEIGHT = 1.25

"""
Each block's quantities are a mixture of its regions' corners, paid at each region's prices. The
model is exact once each mixture keeps to one region, and has no big-M.

`weights[block][region]` has a variable for each of the corners that the region has in `owned`.
`spans[block][region]` has one for each of all its corners. The two differ only in a
[`Relaxation`](@ref).
"""
struct Disjunction
    model::Model
    mapped::ProgramWithRegions
    y::Vector{VariableRef}
    weights::Vector{Vector{Vector{VariableRef}}}
    earnings::Earnings
    owned::Vector{Vector{Region}}
    spans::Vector{Vector{Vector{VariableRef}}}
end

"The owner's problem [1], with no objective yet. [`copy_neighbourhood!`](@ref) explains `groups`."
function Disjunction(
    model::Model,
    mapped::ProgramWithRegions,
    groups::Int,
    session::Session;
    merged = false,
)
    program = mapped.program
    y = add_leader!(model, program.leader)
    form = Disjunction(model, mapped, y, [], Earnings(program, y), [], [])
    for (block, (; regions), part) in zip(program.blocks, mapped.maps, mapped.neighbourhoods)
        must_stop(session) && groups > 1 && throw(OutOfTime())
        grouped = group_regions(regions, groups)
        owned, places = merged ? merge_corners(regions, grouped) : (regions, nothing)
        mixture = add_mixture!(model, owned, y[block.columns])
        add_revenue!(form.earnings, block, owned, mixture)
        if length(grouped) > 1
            parts = [Mixture(owned, mixture, group) for group in grouped]
            copy_neighbourhood!(model, program.leader, y, part, parts)
        end
        push!(form.weights, mixture)
        push!(form.owned, owned)
        push!(
            form.spans,
            places === nothing ? mixture : [[mixture[i][j] for (i, j) in own] for own in places],
        )
    end
    return form
end

"""
The same for an LP, with its objective. That takes a corner only from the region that pays most for
it, so the others' copies are left out, which makes it about a third of the size. A dive then has to
change what a corner pays, which is quick only if that is in the objective.
"""
function Relaxation(model::Model, mapped::ProgramWithRegions, groups::Int, session::Session)
    form = Disjunction(model, mapped, groups, session; merged = is_neutral(mapped.program.risk))
    maximize!(form)
    return form
end

"The regions with only the corners that they pay most for in their group, and where each went."
function merge_corners(regions::Vector{Region}, grouped::Vector{Vector{Int}})
    owned = Region[Region(region.prices, region.level, Vector{Float64}[]) for region in regions]
    places = [fill((0, 0), length(region.corners)) for region in regions]
    # Regions that meet at a corner hold the very same array for it.
    owner, placed = Dict{UInt, Int}(), Dict{UInt, NTuple{2, Int}}()
    for group in grouped
        empty!(owner), empty!(placed)
        for at in group, corner in regions[at].corners
            other = regions[get!(owner, objectid(corner), at)]
            short_dot(regions[at].prices, corner) > short_dot(other.prices, corner) &&
                (owner[objectid(corner)] = at)
        end
        for at in group, (turn, corner) in enumerate(regions[at].corners)
            home = owner[objectid(corner)]
            places[at][turn] = get!(
                () -> (home, length(push!(owned[home].corners, corner))),
                placed,
                objectid(corner),
            )
        end
    end
    return owned, places
end

maximize!(form::Disjunction) = maximize!(form.model, form.mapped.program, form.earnings)

function revenues(block::Block, region::Region)
    return Float64[block.weight * short_dot(region.prices, corner) for corner in region.corners]
end

function add_revenue!(earnings::Earnings, block::Block, regions::Vector{Region}, mixture)
    for (region, weights) in zip(regions, mixture)
        add_terms!(earnings[block.scenario], revenues(block, region), weights)
    end
    return
end

"The corners of some of a block's regions, and the variable for the weight of each."
struct Mixture
    corners::Vector{Vector{Float64}}
    weights::Vector{VariableRef}
end

function Mixture(regions::Vector{Region}, weights::Vector{Vector{VariableRef}}, group)
    count = sum(at -> length(weights[at]), group)
    mixture = Mixture(sizehint!(Vector{Float64}[], count), sizehint!(VariableRef[], count))
    for at in group
        append!(mixture.corners, regions[at].corners)
        append!(mixture.weights, weights[at])
    end
    return mixture
end

"Returns the weight of each corner of each region."
function add_mixture!(model::Model, regions::Vector{Region}, sold::Vector{VariableRef})
    mixture = [
        VariableRef[add_variable!(model, 0.0, OVER_ANY_WEIGHT) for _ in region.corners]
        for region in regions
    ]
    (; corners, weights) = Mixture(regions, mixture, eachindex(regions))
    terms = term.(1.0, weights)
    add_row!(model, terms, 1.0, 1.0)
    for (axis, quantity) in enumerate(sold)
        push!(empty!(terms), term(-1.0, quantity))
        add_row!(model, add_terms!(terms, (corner[axis] for corner in corners), weights), 0.0, 0.0)
    end
    return mixture
end

"Bands of equal width along the widest quantity, which is where the cost to deliver bends."
function group_regions(regions::Vector{Region}, groups::Int)
    groups == 1 && return [collect(eachindex(regions))]
    groups == EVERY_REGION && return [[at] for at in eachindex(regions)]
    ranges = map(eachindex(regions[1].prices)) do axis
        return extrema(corner[axis] for region in regions for corner in region.corners)
    end
    width, axis = findmax(((least, most),) -> most - least, ranges)
    bands = map(regions) do (; corners)
        middle = sum(corner -> corner[axis], corners) / length(corners)
        return min(floor(Int, (middle - ranges[axis][1]) / max(width, 1.0e-9) * groups), groups - 1)
    end
    return [findall(==(band), bands) for band in unique(bands)]
end

"""
Give each group of a block's regions its own copy of the leader's nearby variables and rows, scaled
by the group's share. A mixture then cannot average away what each of its parts would cost to
deliver.
"""
function copy_neighbourhood!(model, leader, y, part::Neighbourhood, groups::Vector{Mixture})
    least, most = fill(Inf, length(groups[1].corners[1])), fill(-Inf, length(groups[1].corners[1]))
    for group in groups, corner in group.corners
        map!(lesser, least, least, corner), map!(greater, most, most, corner)
    end
    (; rows, copied, lower, upper) = LocalRows(leader, part, least, most)
    totals, terms = [[term(-1.0, variable)] for variable in y[part.columns[copied]]], Term[]
    for (; corners, weights) in groups
        copies = add_variables!(model, lower, upper)
        foreach((total, copy) -> push!(total, term(1.0, copy)), totals, copies)
        for (; normal, limit) in rows
            function excess(corner)
                beyond = sum(axis -> normal[axis] * corner[axis], eachindex(corner)) - limit
                return abs(beyond) > 1.0e-9 ? beyond : 0.0
            end
            # In the order of the variables, which spares the optimizer a sort.
            add_terms!(empty!(terms), Iterators.map(excess, corners), weights)
            is_idle = all(at -> normal[at] == 0, copied) && all(at -> at.coefficient < 0, terms)
            is_idle || add_row!(model, add_terms!(terms, view(normal, copied), copies), -Inf, 0.0)
        end
    end
    foreach(total -> add_row!(model, total, 0.0, 0.0), totals)
    return
end

"Make the model exact. Returns a binary variable for each region of each block with a choice."
function add_choices!(form::Disjunction)
    require_integers!(form.y, form.mapped.program.leader)
    return [add_choice!(form.model, mixture) for mixture in form.weights]
end

function add_choice!(model::Model, mixture::Vector{Vector{VariableRef}})
    length(mixture) == 1 && return VariableRef[]
    chosen = [add_binary!(model) for _ in mixture]
    foreach((weights, binary) -> @constraint(model, sum(weights) == binary), mixture, chosen)
    return chosen
end

"How much of a block's mixture each region has."
shares(mixture, point::Point) = [
    sum(weight -> point[weight], weights; init = 0.0)
    for weights in mixture
]
