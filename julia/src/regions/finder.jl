# Map each market's price regions, by parametric LP over what the owner may sell into it.
#
# The market's least cost is convex in those sales. Each dual solution gives a plane under it, and
# planes are added until their envelope is the cost.

"Past these the corners of the regions are too many, and the general method takes over."
const MOST_REGIONS = 3000
const MOST_CORNERS = 40_000
"How many recent duals are tried on the next block of the same shape, before its LP is."
const POOL_SIZE = 400

"""
Works through blocks of one shape. They have the same feasible duals, which are kept in a `pool`.
They also share one warm LP, the `follower`, which is built only if some block needs it.
"""
Base.@kwdef mutable struct RegionFinder
    const session::Session
    const pool::Vector{Plane} = Plane[]
    follower::Union{Nothing, Follower} = nothing
end

"Blocks of one shape follow each other, in batches that do not depend on the count of threads."
function price_maps(program::Program, domains::Vector{Domain}, session::Session)
    blocks = program.blocks
    maps = Union{Nothing, PriceMap}[
        by_merit_order(block, domain)
        for (block, domain) in zip(blocks, domains)
    ]
    open, kinds, shape = findall(isnothing, maps), Dict{Any, Int}(), zeros(Int, length(blocks))
    foreach(at -> shape[at] = get!(kinds, dual_shape(blocks[at]), length(kinds) + 1), open)
    sort!(open; by = at -> shape[at])
    mapped = Threads.Atomic{Int}(length(blocks) - length(open))
    map_in_parallel(collect(Iterators.partition(open, max(cld(length(open), 8), 12)))) do batch
        finder = RegionFinder(; session)
        try
            for (turn, at) in enumerate(batch)
                turn > 1 && shape[at] != shape[batch[turn - 1]] && release!(finder)
                done = Threads.atomic_add!(mapped, 1)
                if done == 0 || is_report_due(session)
                    phase = "finding price regions: $done of $(length(blocks)) blocks"
                    report!(session, phase; record = false)
                end
                maps[at] = map_prices!(finder, blocks[at], at, domains[at])
            end
        finally
            release!(finder)
        end
    end
    return Vector{PriceMap}(maps)
end

"Equal for blocks that have the same feasible duals, and the same prices at them."
function dual_shape(block::Block)
    stored(matrix) = (matrix.colptr, rowvals(matrix), nonzeros(matrix))
    (; matrix, coupling, cost, equality, lower, upper) = block
    return (stored(matrix), stored(coupling), cost, equality, isfinite.(lower), isfinite.(upper))
end

function release!(finder::RegionFinder)
    finder.follower === nothing || release!(finder.follower.model)
    finder.follower = nothing
    return empty!(finder.pool)
end

"The plane that is the block's cost where the leader sells `sold`."
function plane_at!(finder::RegionFinder, block::Block, position::Int, sold::Vector{Float64})
    last = finder.follower
    if last === nothing
        finder.follower = Follower(block, position, finder.session)
    elseif last.position != position
        finder.follower = reuse!(last, block, position)
    end
    follower = finder.follower::Follower
    clear!(follower, sold) && return Plane(follower)
    check_priced!(follower)
    throw(MethodUnsuited("regions needs each follower to clear whatever the leader sells"))
end

"The cost is convex, so its planes' envelope is the cost once they agree at every vertex."
function map_prices!(finder::RegionFinder, block::Block, position::Int, domain::Domain)
    moving = findall(domain.upper - domain.lower .> 1.0e-9)
    origin, span = domain.lower, (domain.upper - domain.lower)[moving]
    function quantities(vertex::Vertex)
        sold = copy(origin)
        foreach(at -> sold[moving[at]] += span[at] * vertex.at[at], eachindex(moving))
        return map!(quantity -> abs(quantity) < 1.0e-10 ? 0.0 : quantity, sold, sold)
    end
    slope(plane::Plane) = Float64[
        -plane.prices[axis] * width
        for (axis, width) in zip(moving, span)
    ]
    noise(plane::Plane, slope) = 1.0e-7 + 1.0e-12 * (abs(plane.level) + sum(abs, slope))

    spare, check = Plane[Plane(block, plane) for plane in finder.pool], CornerCheck(block)
    ranges, meeting = BasisRange[], Plane[]
    start = isempty(spare) ?
        plane_at!(finder, block, position, zero(origin)) :
        highest_at(spare, zero(origin))
    envelope = Envelope(slope(start), height(start, origin))
    planes, tolerance = Dict(length(envelope.faces) => start), noise(start, slope(start))
    for (normal, limit) in zip(domain.normals, domain.limits)
        scale = norm(normal[moving] .* span, 1)
        scale > 0 || continue
        wall = Face(normal[moving] .* span / scale, 0.0, (limit - dot(normal, origin)) / scale)
        cut!(envelope, wall, SAME_POINT)
    end
    while (open = findlast(vertex -> !vertex.confirmed, envelope.vertices)) !== nothing
        check_time(finder.session)
        vertex = envelope.vertices[open]
        vertex.confirmed = true
        sold, most = quantities(vertex), vertex.height + 2 * tolerance
        plane = isempty(spare) ? start : highest_at(spare, sold)
        if height(plane, sold) <= most
            empty!(meeting)
            foreach(at -> haskey(planes, at) && push!(meeting, planes[at]), vertex.faces)
            check !== nothing && confirms!(check, meeting, sold, most) && continue
            any(range -> confirms(range, sold, most), Iterators.reverse(ranges)) && continue
            plane = plane_at!(finder, block, position, sold)
            range = BasisRange(finder.follower::Follower, sold, domain)
            range === nothing || push!(ranges, range)
            height(plane, sold) > most || continue
        end
        face = Face(slope(plane), 1.0, -height(plane, origin))
        cut!(envelope, face, tolerance)
        planes[length(envelope.faces)], tolerance = plane, max(tolerance, noise(plane, face.normal))
        if length(planes) > MOST_REGIONS + POOL_SIZE || length(envelope.vertices) > MOST_CORNERS
            throw(MethodUnsuited(
                "a block has more than $MOST_REGIONS price regions or $MOST_CORNERS corners",
            ))
        end
    end
    found = facets(envelope)
    unique!(
        plane -> objectid(plane.duals),
        prepend!(finder.pool, Plane[planes[at] for (at, _) in found]),
    )
    resize!(finder.pool, min(length(finder.pool), max(POOL_SIZE, length(found))))
    corners = IdDict{Vertex, Vector{Float64}}(
        vertex => quantities(vertex)
        for vertex in envelope.vertices
    )
    regions = Region[
        Region(planes[at].prices, planes[at].level, [corners[vertex] for vertex in own])
        for (at, own) in found
    ]
    return PriceMap(regions, tolerance)
end

function highest_at(planes::Vector{Plane}, sold::Vector{Float64})
    highest, most = planes[1], -Inf
    for plane in planes
        level = height(plane, sold)
        level > most && ((highest, most) = (plane, level))
    end
    return highest
end
