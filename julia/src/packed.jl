# A program and its solution as a few flat arrays: the form of a program file, and the form in
# which another language hands a program over in bulk. Positions count from 0, and the first stage
# is scenario -1. A count or position of -1 is absent.

const Packed = Dict{String, Vector{Float64}}

"Reads consecutive runs from each of the flat arrays."
struct Unpacker
    arrays::Packed
    used::Dict{String, Int}
end

function whole(unpacker::Unpacker, name::String)
    haskey(unpacker.arrays, name) || throw(InvalidProgram("the array $name is missing"))
    return unpacker.arrays[name]
end

"The next runs of an array, one for each of these `counts`."
function next!(unpacker::Unpacker, name::String, counts::Vector{Int})
    array, used = whole(unpacker, name), get(unpacker.used, name, 0)
    runs = Vector{Vector{Float64}}(undef, length(counts))
    for (at, count) in enumerate(counts)
        0 <= count <= length(array) - used || throw(InvalidProgram("the array $name is too short"))
        runs[at], used = array[(used + 1):(used + count)], used + count
    end
    unpacker.used[name] = used
    return runs
end

next!(unpacker::Unpacker, name::String, count::Int) = only(next!(unpacker, name, [count]))

function integers(values::Vector{Float64})
    require(
        all(number -> isinteger(number) && abs(number) < 2^53, values),
        "a position or count is not whole",
    )
    return Int.(values)
end

positions(values::Vector{Float64}) = integers(values) .+= 1

"The next matrices, of these sizes. A market's hours often have the same, and then share it."
function next_matrices!(unpacker::Unpacker, name::String, heights::Vector{Int}, widths::Vector{Int})
    lengths = integers.(next!(unpacker, "$name.row_length", heights))
    all(own -> all(>=(0), own), lengths) ||
        throw(InvalidProgram("a row of $name has a negative length"))
    columns, values = (
        next!(unpacker, "$name.$part", sum.(lengths))
        for part in ("column", "value")
    )
    given(at) = (widths[at], lengths[at], columns[at], values[at])
    matrices = Sparse[]
    for at in eachindex(heights)
        is_repeat = at > 1 && given(at) == given(at - 1)
        push!(matrices, is_repeat ? matrices[end] : from_rows(name, given(at)...))
    end
    return matrices
end

function next_matrix!(unpacker::Unpacker, name::String, height::Int, width::Int)
    return only(next_matrices!(unpacker, name, [height], [width]))
end

function from_rows(name::String, width::Int, lengths::Vector{Int}, columns, values)
    places = positions(columns)
    all(in(1:width), places) || throw(InvalidProgram("$name names a column that does not exist"))
    rows, filled = similar(places), 0
    for (row, count) in enumerate(lengths), _ in 1:count
        rows[filled += 1] = row
    end
    return dropzeros!(sparse(rows, places, values, length(lengths), width))
end

function unpack_blocks!(unpacker::Unpacker)
    count = length(whole(unpacker, "block.width"))
    count == 0 && return Block[]
    counts(name) = integers(next!(unpacker, "block.$name", count))
    runs(name, lengths) = next!(unpacker, "block.$name", lengths)
    width, height, sold = counts("width"), counts("height"), counts("sold_count")
    cost, lower, upper = runs("cost", width), runs("lower", width), runs("upper", width)
    matrix = next_matrices!(unpacker, "block.matrix", height, width)
    coupling = next_matrices!(unpacker, "block.coupling", height, sold)
    rhs, equality, columns = runs("rhs", height), runs("equality", height), runs("sold", sold)
    scenario, weight = counts("scenario"), next!(unpacker, "block.weight", count)
    nearby, gains = runs("nearby", counts("nearby_count")), counts("has_leader_profit") .!= 0
    leader_profit = any(gains) ? runs("leader_profit", gains .* width) : Vector{Float64}[]
    return map(1:count) do at
        return Block(;
            cost = cost[at],
            lower = lower[at],
            upper = upper[at],
            matrix = matrix[at],
            coupling = coupling[at],
            rhs = rhs[at],
            equality = map(!iszero, equality[at]),
            columns = positions(columns[at]),
            scenario = scenario[at] + 1,
            weight = weight[at],
            nearby = positions(nearby[at]),
            leader_profit = gains[at] ? leader_profit[at] : nothing,
        )
    end
end

function next_curve!(unpacker::Unpacker)
    run(name, count) = next!(unpacker, "curve.$name", count)
    count, steps, least_end = (only(integers(run(name, 1))) for name in ("size", "steps", "end"))
    return Curve(;
        blocks = positions(run("block", count)),
        columns = positions(run("column", count)),
        cap = only(run("cap", 1)),
        tick = only(run("tick", 1)),
        steps = steps < 0 ? nothing : steps,
        least_end = least_end < 0 ? nothing : least_end + 1,
        next_rules!(unpacker)...,
    )
end

"An exchange's rules for the next curve. Files of version 1 have none."
function next_rules!(unpacker::Unpacker)
    haskey(unpacker.arrays, "curve.lot") || return (;)
    single(name) = only(next!(unpacker, "curve.$name", 1))
    count = only(integers(next!(unpacker, "curve.price_count", 1)))
    return (;
        floor = single("price_lower"),
        price_tick = single("price_tick"),
        prices = count < 0 ? nothing : next!(unpacker, "curve.price", count),
        lot = single("lot"),
        firm = single("firm") != 0,
    )
end

function unpack(arrays::Packed)
    unpacker = Unpacker(arrays, Dict{String, Int}())
    array(name) = whole(unpacker, name)
    height, width = length(array("leader.row_lower")), length(array("leader.profit"))
    leader = Leader(;
        profit = array("leader.profit"),
        lower = array("leader.lower"),
        upper = array("leader.upper"),
        integer = array("leader.integer") .!= 0,
        scenario = positions(array("leader.scenario")),
        matrix = next_matrix!(unpacker, "leader.matrix", height, width),
        row_lower = array("leader.row_lower"),
        row_upper = array("leader.row_upper"),
    )
    probability, distance = array("probability"), array("risk.distance")
    count = length(probability)
    require(length(distance) in (0, count^2), "risk.distance must be square")
    alpha, tail_weight, radius = (
        only(next!(unpacker, "risk.$name", 1))
        for name in ("alpha", "tail_weight", "radius")
    )
    square = isempty(distance) ? nothing : permutedims(reshape(distance, count, count))
    return Program(;
        leader,
        blocks = unpack_blocks!(unpacker),
        probability,
        constant = array("constant"),
        risk = Risk(alpha, tail_weight, radius, square),
        start = isempty(array("start")) ? nothing : array("start"),
        curves = Curve[next_curve!(unpacker) for _ in array("curve.size")],
        start_is_best_schedule = get(arrays, "start_is_best_schedule", nothing) == [1.0],
    )
end

"""
    solve_packed(request::String, numbers::Vector{Float64}, listener) -> (reply, numbers)

`request` is JSON with the `method`, and the `names` and `lengths` of the arrays that follow one
another in `numbers`; the arrays `gap` and `time_limit` are among them. The reply is laid out alike,
or describes a `failure`. `listener(phase, seconds, objective, bound)` returns `true` to stop.
"""
function solve_packed(request::String, numbers::Vector{Float64}, @nospecialize(listener))
    header = JSON.parse(request)
    ends = cumsum(Vector{Int}(header["lengths"]))
    runs = (numbers[(from + 1):to] for (from, to) in zip([0; ends], ends))
    arrays = Packed(zip(Vector{String}(header["names"]), runs))
    held = Ref{Any}(listener)
    function progress(at::Progress)
        held[](at.phase, at.seconds, at.objective, at.bound) && throw(InterruptException())
        return
    end
    try
        header["method"] == "price_response" && return reply_with(clear_conjectured(arrays))
        gap, time_limit = only(arrays["gap"]), only(arrays["time_limit"])
        method = Symbol(header["method"]::String)
        return pack(solve(unpack(arrays); method, gap, time_limit, progress))
    catch exception
        exception isa Failure || rethrow()
        failure = Dict{String, Any}(
            "failure" => string(nameof(typeof(exception))),
            "message" => exception.message,
            "block" => exception isa UnpricedFollower ? exception.block - 1 : nothing,
            "stop" => exception isa SolverFailure ? exception.stop : nothing,
        )
        return JSON.json(failure), Float64[]
    end
end

function pack(solution::Solution)
    history = solution.history
    arrays = Packed(
        "objective" => [solution.objective],
        "bound" => [solution.bound],
        "values" => solution.values,
        "prices" => collect(Float64, Iterators.flatten(solution.prices)),
        "followers" => collect(Float64, Iterators.flatten(solution.followers)),
        "scenario_profit" => solution.scenario_profit,
        "stair_count" => Float64[length(stairs) for stairs in solution.curves],
        "stairs" => Float64[x for stairs in solution.curves for stair in stairs for x in stair],
        "history" => Float64[x for at in history for x in (at.seconds, at.objective, at.bound)]
    )
    header = Dict{String, Any}(
        "status" => string(solution.status),
        "method" => string(solution.method),
        "phases" => String[at.phase for at in history]
    )
    return reply_with(arrays, header)
end

function reply_with(arrays::Packed, header = Dict{String, Any}())
    header["names"], header["lengths"] = collect(keys(arrays)), length.(values(arrays))
    return JSON.json(header), reduce(vcat, collect(values(arrays)))
end
