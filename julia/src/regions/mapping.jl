# Find the polytopes on which a block's prices are constant, by outer approximation of its cost.

"Past these the corners of the regions are too many, and the general method takes over."
const MOST_REGIONS = 3000
const MOST_CORNERS = 40_000
"How many recent duals are tried on the next block of the same shape, before its LP is."
const POOL_SIZE = 400

"Where a block's cost is `level - prices' sold`: the hull of the `corners`."
struct Region
    prices::Vector{Float64}
    level::Float64
    corners::Vector{Vector{Float64}}
end

"A block's regions. Costs within `tolerance` of each other are taken as equal."
struct PriceMap
    regions::Vector{Region}
    tolerance::Float64
end

"The position of the best paying region that holds these quantities."
function locate(map::PriceMap, sold::Vector{Float64})
    cost = maximum(region -> region.level - dot(region.prices, sold), map.regions)
    return argmax(eachindex(map.regions)) do at
        revenue = dot(map.regions[at].prices, sold)
        return map.regions[at].level - revenue >= cost - 4 * map.tolerance ? revenue : -Inf
    end
end

"A program with each block's regions and neighbourhood."
struct Mapped
    program::Program
    maps::Vector{PriceMap}
    neighbourhoods::Vector{Neighbourhood}
end

function Mapped(program::Program, session::Session)
    if any(block -> block.leader_profit !== nothing, program.blocks)
        throw(MethodUnsuited("regions needs a leader that is paid only at prices"))
    end
    parts = neighbourhoods(program)
    pools, maps = Dict{Any, Vector{Vector{Float64}}}(), PriceMap[]
    for (position, domain) in enumerate(widen!(domains(program, parts, session), program))
        if position % 24 == 1
            phase = "finding price regions: $(position - 1) of $(length(parts)) blocks"
            report!(session, phase; record = false)
        end
        length(pools) > 64 && empty!(pools)
        pool = get!(Vector{Vector{Float64}}, pools, dual_shape(program.blocks[position]))
        with_followers(program, session, [position]) do (follower,)
            return push!(maps, map_prices!(follower, domain, pool, session))
        end
    end
    return Mapped(program, maps, parts)
end

"Equal for blocks that have the same feasible duals."
function dual_shape(block::Block)
    (; matrix, cost, equality, lower, upper) = block
    stored = (matrix.colptr, rowvals(matrix), nonzeros(matrix))
    return (stored..., cost, equality, isfinite.(lower), isfinite.(upper))
end

"The program with only the `kept` regions of each block."
function restricted(mapped::Mapped, kept::Vector{Vector{Int}})
    maps = PriceMap[
        PriceMap(map.regions[own], map.tolerance)
        for (map, own) in zip(mapped.maps, kept)
    ]
    return with(mapped; maps)
end

"For each block, the best paying region at the leader's `values`."
function regions_at(mapped::Mapped, values::Vector{Float64})
    blocks = mapped.program.blocks
    return Int[locate(map, values[block.columns]) for (map, block) in zip(mapped.maps, blocks)]
end

function prices_at(mapped::Mapped, values::Vector{Float64})
    located = zip(mapped.maps, regions_at(mapped, values))
    return Vector{Float64}[map.regions[at].prices for (map, at) in located]
end

offer!(best::Incumbent, mapped::Mapped, values) = offer!(best, values, prices_at(mapped, values))

function require_clearing!(follower::Follower, sold::Vector{Float64})
    clear!(follower, sold) && return
    check_priced!(follower)
    throw(MethodUnsuited("regions needs each follower to clear whatever the leader sells"))
end

"The cost is convex, so its planes' envelope is the cost once they agree at every vertex."
function map_prices!(follower::Follower, domain::Domain, pool, session::Session)
    moving = findall(domain.upper - domain.lower .> 1.0e-9)
    origin, span = domain.lower, (domain.upper - domain.lower)[moving]
    function quantities(vertex::Vertex)
        sold = copy(origin)
        sold[moving] += span .* vertex.at
        return map!(quantity -> abs(quantity) < 1.0e-10 ? 0.0 : quantity, sold, sold)
    end
    face(plane::Plane) = Face(-plane.prices[moving] .* span, 1.0, -height(plane, origin))
    noise(plane::Plane) = 1.0e-7 + 1.0e-12 * (abs(plane.level) + norm(face(plane).normal, 1))

    require_clearing!(follower, zeros(length(origin)))
    start = Plane(follower)
    envelope = Envelope(face(start).normal, height(start, origin))
    planes, tolerance = Dict(length(envelope.faces) => start), noise(start)
    for (normal, limit) in zip(domain.normals, domain.limits)
        scale = norm(normal[moving] .* span, 1)
        scale > 0 || continue
        wall = Face(normal[moving] .* span / scale, 0.0, (limit - dot(normal, origin)) / scale)
        cut!(envelope, wall, SAME_POINT)
    end
    spare = Plane[Plane(follower.block, duals) for duals in pool]
    while (open = findlast(vertex -> !vertex.confirmed, envelope.vertices)) !== nothing
        check_time(session)
        vertex = envelope.vertices[open]
        vertex.confirmed = true
        plane = plane_above!(follower, spare, quantities(vertex), vertex.height + 2 * tolerance)
        plane === nothing && continue
        cut!(envelope, face(plane), tolerance)
        planes[length(envelope.faces)], tolerance = plane, max(tolerance, noise(plane))
        if length(planes) > MOST_REGIONS + POOL_SIZE || length(envelope.vertices) > MOST_CORNERS
            throw(MethodUnsuited(
                "a block has more than $MOST_REGIONS price regions or \
                $MOST_CORNERS corners",
            ))
        end
    end
    found = facets(envelope)
    unique!(prepend!(pool, [planes[at].duals for (at, _) in found]))
    resize!(pool, min(length(pool), max(POOL_SIZE, length(found))))
    regions = [Region(planes[at].prices, planes[at].level, quantities.(own)) for (at, own) in found]
    return PriceMap(regions, tolerance)
end

"A plane that is higher than `level` at `sold`, or `nothing` if the block's cost is not."
function plane_above!(follower::Follower, spare::Vector{Plane}, sold, level::Float64)
    if !isempty(spare)
        highest = argmax(plane -> height(plane, sold), spare)
        height(highest, sold) > level && return highest
    end
    require_clearing!(follower, sold)
    objective_value(follower.model) > level || return nothing
    plane = Plane(follower)
    return height(plane, sold) > level ? plane : nothing
end
