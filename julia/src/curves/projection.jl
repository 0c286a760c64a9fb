# Project quantities onto what the owner's units can do, by warm-started ADMM as in OSQP.
#
# Stellato, Banjac, Goulart, Bemporad and Boyd, Mathematical Programming Computation 12 (2020).
# It only guides the search: no bound and no answer rests on its accuracy.

const OVER_RELAXATION = 1.6
const FIRMNESS = (equality = 1.0e3, inequality = 1.0, bound = 0.1)

"""
`max (profit + price)' x - penalty / 2 * metric' (x - target) .^ 2` over a leader's rows and
bounds, for one bundle of its columns. Those are held in the `order` of the Cholesky `factor`, and
`by_row` has a column for each row or bound.
"""
struct Projection
    metric::Vector{Float64}
    by_row::Sparse
    lower::Vector{Float64}
    upper::Vector{Float64}
    weight::Vector{Float64}
    factor::Sparse
    order::Vector{Int}
    slack::Vector{Float64}
    duals::Vector{Float64}
    pull::Vector{Float64}
    point::Vector{Float64}
end

"`metric` is 0 for a column with no target. `sizes` has what each would be, and scales the rows."
function Projection(whole::Leader, metric::Vector{Float64}, every_size::Vector{Float64}, bundle)
    rows, columns = bundle
    leader, sizes = restricted(whole, rows, columns), every_size[columns]
    count, by_row = length(sizes), transposed(leader.matrix)
    bounded = findall(isfinite.(leader.lower) .| isfinite.(leader.upper))
    kept = findall(row -> !isempty(nzrange(by_row, row)), axes(by_row, 2))
    by_row = hcat(by_row[:, kept], sparse(bounded, eachindex(bounded), 1.0, count, length(bounded)))
    lower = vcat(leader.row_lower[kept], leader.lower[bounded])
    upper = vcat(leader.row_upper[kept], leader.upper[bounded])
    weight = map(eachindex(lower)) do row
        loose = row <= length(kept) ? FIRMNESS.inequality : FIRMNESS.bound
        length² = sum(((column, entry),) -> entry^2 / sizes[column], entries(by_row, row))
        return (lower[row] == upper[row] ? FIRMNESS.equality : loose) / length²
    end
    normal = by_row * spdiagm(weight) * transposed(by_row) +
        spdiagm(metric[columns] + 1.0e-6 * sizes)
    factors = cholesky(Symmetric(normal))
    order::Vector{Int} = factors.p
    return Projection(
        metric,
        by_row[order, :],
        lower,
        upper,
        weight,
        sparse(factors.L),
        columns[order],
        clamp.(0.0, lower, upper),
        zero(lower),
        zeros(count),
        zeros(count),
    )
end

"Take so many rounds towards the nearest point, and write it into `nearest`."
function project!(
    nearest,
    projection::Projection,
    profit,
    price,
    target,
    penalty::Float64,
    rounds::Int,
)
    (; metric, by_row, lower, upper, weight, order, slack, duals, pull, point) = projection
    starts, columns, coefficients = by_row.colptr, rowvals(by_row), nonzeros(by_row)
    for (at, column) in enumerate(order)
        pull[at] = (profit[column] + price[column]) / penalty + metric[column] * target[column]
    end
    @inbounds for _ in 1:rounds
        copyto!(point, pull)
        for row in eachindex(slack)
            force = weight[row] * slack[row] - duals[row] / penalty
            for at in starts[row]:(starts[row + 1] - 1)
                point[columns[at]] += coefficients[at] * force
            end
        end
        substitute!(point, projection.factor)
        for row in eachindex(slack)
            activity, stiff = 0.0, penalty * weight[row]
            for at in starts[row]:(starts[row + 1] - 1)
                activity += coefficients[at] * point[columns[at]]
            end
            wanted = duals[row] / stiff +
                OVER_RELAXATION * activity +
                (1 - OVER_RELAXATION) * slack[row]
            slack[row] = lesser(greater(wanted, lower[row]), upper[row])
            duals[row] = (wanted - slack[row]) * stiff
        end
    end
    nearest[order] = point
    return
end

"Solve `factor * factor' * x = point` in place."
function substitute!(point::Vector{Float64}, factor::Sparse)
    starts, rows, entries = factor.colptr, rowvals(factor), nonzeros(factor)
    # Each column's first entry is on the diagonal.
    @inbounds for column in eachindex(point)
        known = point[column] /= entries[starts[column]]
        for at in (starts[column] + 1):(starts[column + 1] - 1)
            point[rows[at]] -= entries[at] * known
        end
    end
    @inbounds for column in reverse(eachindex(point))
        rest = point[column]
        for at in (starts[column] + 1):(starts[column + 1] - 1)
            rest -= entries[at] * point[rows[at]]
        end
        point[column] = rest / entries[starts[column]]
    end
    return
end
