using PriceMakers: LocalRows, neighbourhoods

function local_rows(leader, sold, least, most)
    width = length(leader.profit)
    block = Block(;
        cost = [1.0],
        matrix = sparse(ones(1, 1)),
        coupling = sparse(ones(1, sold)),
        rhs = [1.0],
        columns = 1:sold,
        nearby = (sold + 1):width,
    )
    return LocalRows(leader, only(neighbourhoods(Program(; leader, blocks = [block]))), least, most)
end

"The most of `direction' x` that the leader's own rows allow, or `nothing` if they allow no `x`."
function reach(direction, (; matrix, row_lower, row_upper, lower, upper))
    model = Model(HiGHS.Optimizer)
    set_silent(model)
    @variable(model, lower[at] <= x[at in eachindex(lower)] <= upper[at])
    @constraint(model, row_lower .<= matrix * collect(x) .<= row_upper)
    @objective(model, Max, direction' * collect(x))
    optimize!(model)
    return termination_status(model) == OPTIMAL ? objective_value(model) : nothing
end

@testset "wind and a store that holds reserve need six rows over three columns" begin
    # Energy and reserve sold; wind, charge, discharge, its direction, and the level.
    leader = Leader(;
        profit = [0, 0, 0, -1, -1, 0, 1],
        lower = [-60, 0, 0, 0, 0, 0, 0],
        upper = [110, 60, 50, 60, 60, 1, 240],
        matrix = sparse([
            0 0 0 1 0 -60 0
            0 0 0 0 1 60 0
            0 1 0 -1 1 0 0
            0 1 0 0 0 0 -1
            -1 0 1 -1 1 0 0
        ]),
        row_lower = [-Inf, -Inf, -Inf, -Inf, 0],
        row_upper = [0, 60, 60, 0, 0],
    )
    (; rows, copied, lower, upper) = local_rows(leader, 2, [-60.0, 0], [110.0, 60])
    @test (copied, lower, upper) == ([4, 5, 7], [0, 0, 0], [60, 60, 240])
    @test Set([row.normal[[1, 2, 4, 5, 7]]; row.limit] .+ 0.0 for row in rows) ==
        Set([
            [0, 0, 1, 1, 0, 60],
            [0, 1, -1, 1, 0, 60],
            [0, 1, 0, 0, -1, 0],
            [0, 0, 0, 0, 1, 240],
            [1, 0, 1, -1, 0, 50],
            [-1, 0, -1, 1, 0, 0],
        ])
end

@testset "the rows allow what the leader's do, and no more: $seed" for seed in 1:60
    random, width, height = Xoshiro(seed), 7, 5
    matrix = rand(random, [-2, -1, 0, 0, 0, 0, 0, 1, 3.5], height, width)
    lower = Float64.(rand(random, [-2, 0, 0, 1], width))
    upper = lower + rand(random, [0, 1, 4, 4, 9], width)
    inside = matrix * (lower + rand(random, width) .* (upper - lower))
    is_equation = rand(random, height) .< 0.25
    leader = Leader(;
        profit = rand(random, 0:1, width),
        lower,
        upper,
        matrix = sparse(matrix),
        row_lower = inside - .!is_equation .* rand(random, [1, Inf], height),
        row_upper = inside + .!is_equation .* rand(random, [0.5, 3], height),
    )
    found = local_rows(leader, 2, lower[1:2], upper[1:2])
    kept = [1; 2; found.copied]
    # A bound that is not zero does not scale with a group's share, so the rows must imply it.
    reduced = (;
        matrix = [row.normal[at] for row in found.rows, at in kept],
        row_lower = fill(-Inf, length(found.rows)),
        row_upper = Float64[row.limit for row in found.rows],
        lower = [lower[1:2]; ifelse.(found.lower .== 0, 0, -Inf)],
        upper = [upper[1:2]; ifelse.(found.upper .== 0, 0, Inf)],
    )
    @test all(1:8) do _
        direction = randn(random, length(kept))
        whole = reach(setindex!(zeros(width), direction, kept), leader)
        return isapprox(reach(direction, reduced), whole; atol = 1.0e-6)
    end
end
