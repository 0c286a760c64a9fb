# Write the owner's rows for one market in as few rows and columns as will do.
#
# Each group of the market's price regions gets a copy of them, so they are most of the relaxation.
# HiGHS's presolve would find the same savings, but it cannot be used with warm starts.

"Coefficients this small are what is left when two others cancel."
const CANCELLED = 1.0e-11

"`normal' x <= limit`, over a neighbourhood's columns."
struct Halfspace
    normal::Vector{Float64}
    limit::Float64
end

"""
Rows that a neighbourhood's columns meet, whose first are the quantities that are sold. Of the
others, the rows hold only those that are `copied`. Any share of one of those, from none to all,
lies from its `lower` to its `upper`.
"""
struct LocalRows
    rows::Vector{Halfspace}
    copied::Vector{Int}
    lower::Vector{Float64}
    upper::Vector{Float64}
end

"The quantities that are sold lie from `least` to `most` whatever the rows say."
function LocalRows(leader::Leader, part::Neighbourhood, least::Vector{Float64}, most)
    row_count(at) = length(nzrange(part.matrix, at))
    nearby = filter(at -> row_count(at) > 0, (length(least) + 1):length(part.columns))
    rows, equations = halfspaces(leader, part, nearby)
    function is_private(at)
        column = part.columns[at]
        return leader.profit[column] == 0 && row_count(at) == length(nzrange(leader.matrix, column))
    end
    substitute_equations!(rows, equations, nearby)
    foreach(at -> project_out!(rows, at), filter(is_private, nearby))
    drop_implied!(rows, least, most)
    copied = filter(at -> any(row -> row.normal[at] != 0, rows), nearby)
    lower, upper = (ends[part.columns[copied]] for ends in (leader.lower, leader.upper))
    map!(bound -> min(bound, 0.0), lower, lower), map!(bound -> max(bound, 0.0), upper, upper)
    # A column's sign is the same for any share of it, so that needs no row.
    filter!(rows) do row
        at = row.limit == 0 ? findfirst(==(bounded_column(row)), copied) : nothing
        at === nothing || ((row.normal[copied[at]] > 0 ? upper : lower)[at] = 0.0)
        return at === nothing
    end
    return LocalRows(rows, copied, lower, upper)
end

"The rows and the bounds of the `nearby` columns, and apart from them the equations."
function halfspaces(leader::Leader, part::Neighbourhood, nearby::Vector{Int})
    rows, equations, matrix = Halfspace[], Halfspace[], Matrix(part.matrix)
    function add!(normal, lower, upper)
        lower == upper && return push!(equations, Halfspace(normal, upper))
        isfinite(lower) && push!(rows, Halfspace(-normal, -lower))
        return isfinite(upper) ? push!(rows, Halfspace(normal, upper)) : rows
    end
    foreach(at -> add!(matrix[at, :], part.row_lower[at], part.row_upper[at]), axes(matrix, 1))
    for at in nearby
        unit, column = setindex!(zeros(size(matrix, 2)), 1.0, at), part.columns[at]
        add!(unit, leader.lower[column], leader.upper[column])
    end
    return rows, equations
end

"The `row` plus as much of the `other` as takes out this column."
function cancelling(row::Halfspace, other::Halfspace, column::Int)
    factor = -row.normal[column] / other.normal[column]
    factor == 0 && return row
    added(own, others) = let total = own + factor * others
        abs(total) > CANCELLED * abs(own) ? total : 0.0
    end
    return Halfspace(map(added, row.normal, other.normal), added(row.limit, other.limit))
end

"Each equation gives one of the `nearby` columns, whose bounds are then rows over the others."
function substitute_equations!(rows::Vector{Halfspace}, equations::Vector{Halfspace}, nearby)
    while !isempty(equations)
        equation = pop!(equations)
        largest = maximum(abs, equation.normal)
        # A small pivot would spread the coefficients, which HiGHS solves less well.
        pivots = filter(at -> abs(equation.normal[at]) > 0.01 * largest, nearby)
        if isempty(pivots)
            push!(rows, equation, Halfspace(-equation.normal, -equation.limit))
        else
            pivot = argmin(at -> count(row -> row.normal[at] != 0, rows), pivots)
            map!(row -> cancelling(row, equation, pivot), rows, rows)
            map!(row -> cancelling(row, equation, pivot), equations, equations)
        end
    end
    return
end

"Fourier-Motzkin elimination of a column, unless that would make more rows."
function project_out!(rows::Vector{Halfspace}, column::Int)
    ceilings = filter(row -> row.normal[column] > 0, rows)
    floors = filter(row -> row.normal[column] < 0, rows)
    length(ceilings) * length(floors) <= length(ceilings) + length(floors) || return
    filter!(row -> row.normal[column] == 0, rows)
    for ceiling in ceilings, floor in floors
        push!(rows, cancelling(ceiling, floor, column))
    end
    return
end

"The only column of a row that is a bound, or `nothing`."
bounded_column(row::Halfspace) = count(!iszero, row.normal) == 1 ?
    findfirst(!iszero, row.normal) :
    nothing

"Drop each row that follows from the bounds that are left, alone or with one other row."
function drop_implied!(rows::Vector{Halfspace}, least::Vector{Float64}, most::Vector{Float64})
    isempty(rows) && return
    width = length(rows[1].normal)
    lower, upper, bounded = zeros(width), zeros(width), map(bounded_column, rows)
    for at in reverse(eachindex(rows))
        row = rows[at]
        # A column's sign stays, as it will be a bound and cost no row.
        row.limit == 0 && something(bounded[at], 0) > length(least) && continue
        copyto!(fill!(lower, -Inf), least), copyto!(fill!(upper, Inf), most)
        for (other, column) in enumerate(bounded)
            (other == at || column === nothing) && continue
            slope = rows[other].normal[column]
            bound = rows[other].limit / slope
            slope > 0 ?
                (upper[column] = min(upper[column], bound)) :
                (lower[column] = max(lower[column], bound))
        end
        implied = follows(row, row, 0.0, lower, upper) ||
            any(eachindex(rows)) do other
                return other != at &&
                    bounded[other] === nothing &&
                    follows(row, rows[other], lower, upper)
            end
        implied && (deleteat!(rows, at), deleteat!(bounded, at))
    end
    return
end

"Whether the `row` holds within the bounds wherever the `other` does."
function follows(row::Halfspace, other::Halfspace, lower, upper)
    return any(zip(row.normal, other.normal)) do (own, others)
        return own * others > 0 && follows(row, other, own / others, lower, upper)
    end
end

function follows(row::Halfspace, other::Halfspace, factor::Float64, lower, upper)
    reach = factor * other.limit
    for (at, own) in enumerate(row.normal)
        slope = own - factor * other.normal[at]
        abs(slope) > CANCELLED * abs(own) && (reach += slope * (slope > 0 ? upper : lower)[at])
    end
    return reach <= row.limit + CANCELLED * max(abs(row.limit), 1.0)
end
