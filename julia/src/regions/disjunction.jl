"As `groups`: nearly all the tightness of a copy for each region, in a tenth of the time."
const FEW_GROUPS = 3
"As `groups`: the tightest form, and the largest."
const EVERY_REGION = typemax(Int)

"""
Each block's quantities are a mixture of its regions' corners, paid at each region's prices. The
model is exact once each mixture keeps to one region, and has no big-M.

`weights[block][region]` has a variable for each corner.
"""
struct Disjunction
    model::Model
    mapped::Mapped
    y::Vector{VariableRef}
    weights::Vector{Vector{Vector{VariableRef}}}
    earnings::Earnings
end

"The relaxation, with no objective yet. `groups` is explained at [`copy_neighbourhood!`](@ref)."
function Disjunction(model::Model, mapped::Mapped, groups::Int, session::Session)
    program = mapped.program
    y = add_leader!(model, program.leader)
    earnings = Earnings(program, y)
    weights = Vector{Vector{VariableRef}}[]
    for (block, (; regions), part) in zip(program.blocks, mapped.maps, mapped.neighbourhoods)
        must_stop(session) && groups > 1 && throw(OutOfTime())
        mixture = add_mixture!(model, regions, y[block.columns])
        add_revenue!(earnings, block, regions, mixture)
        copy_neighbourhood!(model, program.leader, y, part, regions, mixture, groups)
        push!(weights, mixture)
    end
    return Disjunction(model, mapped, y, weights, earnings)
end

maximize!(form::Disjunction) = maximize!(form.model, form.mapped.program, form.earnings)

function revenues(block::Block, region::Region)
    return [block.weight * dot(region.prices, corner) for corner in region.corners]
end

function add_revenue!(earnings::Earnings, block::Block, regions::Vector{Region}, mixture)
    for (region, weights) in zip(regions, mixture)
        add_terms!(earnings[block.scenario], revenues(block, region), weights)
    end
    return
end

function add_mixture!(model::Model, regions::Vector{Region}, sold::Vector{VariableRef})
    mixture = [[@variable(model, lower_bound = 0) for _ in region.corners] for region in regions]
    weights = reduce(vcat, mixture)
    corners = reduce(vcat, [region.corners for region in regions])
    @constraint(model, sum(weights) == 1)
    for (axis, quantity) in enumerate(sold)
        @constraint(model, weighted_sum(getindex.(corners, axis), weights) == quantity)
    end
    return mixture
end

"Bands of equal width along the widest quantity, which is where the cost to deliver bends."
function group_regions(regions::Vector{Region}, groups::Int)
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
Split a block's regions into `groups`, and give each its own copy of the leader's nearby variables
and rows, scaled by the group's share. A mixture then cannot average away what each of its parts
would cost to deliver.
"""
function copy_neighbourhood!(model, leader, y, part::Neighbourhood, regions, mixture, groups)
    (groups == 1 || length(regions) == 1) && return
    sold = length(regions[1].prices)
    matrix = Matrix(part.matrix)
    copied = filter(at -> !iszero(matrix[:, at]), (sold + 1):length(part.columns))
    grouped = group_regions(regions, groups)
    (isempty(copied) || length(grouped) == 1) && return
    columns = part.columns[copied]
    lower, upper = leader.lower[columns], leader.upper[columns]
    totals = AffExpr[-variable for variable in y[columns]]
    for group in grouped
        weights = reduce(vcat, mixture[group])
        corners = reduce(vcat, [region.corners for region in regions[group]])
        copies = add_variables!(
            model,
            ifelse.(lower .>= 0, 0.0, -Inf),
            ifelse.(upper .<= 0, 0.0, Inf),
        )
        add_to_expression!.(totals, copies)
        for row in axes(matrix, 1)
            on_sold = matrix[row, 1:sold]
            at_corners = [dot(on_sold, corner) for corner in corners]
            activity = weighted_sum(matrix[row, copied], copies)
            limits = part.row_lower[row], part.row_upper[row]
            add_scaled_row!(model, activity, at_corners, weights, limits...)
        end
        # A bound of zero scales to itself, and the copy has it already.
        for (variable, least, most) in zip(copies, lower, upper)
            limits = least == 0 ? -Inf : least, most == 0 ? Inf : most
            add_scaled_row!(model, 1.0 * variable, zeros(length(weights)), weights, limits...)
        end
    end
    foreach(total -> add_row!(model, total, 0.0, 0.0), totals)
    return
end

"`lower * share <= activity + at_corners' weights <= upper * share`, where `share = sum(weights)`."
function add_scaled_row!(model, activity::AffExpr, at_corners, weights, lower, upper)
    function beyond(limit)
        terms = (abs(level - limit) > 1.0e-9 ? level - limit : 0.0 for level in at_corners)
        return add_terms!(copy(activity), terms, weights)
    end
    isfinite(lower) && add_row!(model, beyond(lower), 0.0, lower == upper ? 0.0 : Inf)
    isfinite(upper) && lower != upper && add_row!(model, beyond(upper), -Inf, 0.0)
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
shares(mixture, point::Point) = [sum(weight -> point[weight], weights) for weights in mixture]
