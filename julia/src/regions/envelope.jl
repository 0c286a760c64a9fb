# Find the quantities at which a market's prices change: the corners of its price regions.
#
# They are the vertices of `max(level + slope' u)` over a polytope in the unit cube, kept up to date
# as planes arrive. This is the double description method on the function's epigraph.

"Points of the unit cube that are this close are one."
const SAME_POINT = 1.0e-11

mutable struct Vertex
    const at::Vector{Float64}
    const height::Float64
    # The faces through it, in ascending order.
    const faces::Vector{Int}
    # How far the newest face cuts it off.
    excess::Float64
    # Whether its height is known to be that of the function being approximated.
    confirmed::Bool
end

Vertex(at, height, faces) = Vertex(at, height, faces, 0.0, false)

"A face is `normal' u - rise * height <= limit`: a wall if `rise` is 0, and a plane if it is 1."
struct Face
    normal::Vector{Float64}
    rise::Float64
    limit::Float64
end

"Room in which a cut is worked out. There are very many cuts, and each is small."
Base.@kwdef struct CutSpace
    lost::Vector{Vertex} = Vertex[]
    near::Vector{Vertex} = Vertex[]
    on_face::Vector{Vertex} = Vertex[]
    touched::Vector{Bool} = Bool[]
    shared::Vector{Int} = Int[]
    # Orthonormal vectors, as columns.
    basis::Matrix{Float64}
end

struct Envelope
    dimension::Int
    faces::Vector{Face}
    vertices::Vector{Vertex}
    space::CutSpace
end

"One plane over the unit cube."
function Envelope(slope::Vector{Float64}, level::Float64)
    dimension = length(slope)
    faces = Face[
        Face(sign * (1:dimension .== axis), 0.0, max(sign, 0.0))
        for axis in 1:dimension
        for sign in (-1.0, 1.0)
    ]
    push!(faces, Face(slope, 1.0, -level))
    vertices = map(0:(2^dimension - 1)) do code
        corner = digits(code; base = 2, pad = dimension)[1:dimension]
        walls = Int[2axis - 1 + corner[axis] for axis in 1:dimension]
        return Vertex(Float64.(corner), level + dot(slope, corner), push!(walls, length(faces)))
    end
    return Envelope(dimension, faces, vertices, CutSpace(; basis = zeros(dimension, dimension)))
end

"Cut off what lies more than `tolerance` beyond the face."
function cut!(envelope::Envelope, face::Face, tolerance::Float64)
    (; faces, vertices), (; lost, near, on_face, touched, shared) = envelope, envelope.space
    newest = length(push!(faces, face))
    foreach(empty!, (lost, near, on_face))
    fill!(resize!(touched, newest), false)
    filter!(vertices) do vertex
        vertex.excess = short_dot(face.normal, vertex.at) - face.rise * vertex.height - face.limit
        vertex.excess > tolerance && push!(lost, vertex)
        return vertex.excess <= tolerance
    end
    # An edge that is not vertical lies in a plane, so only those planes' vertices can end one.
    for vertex in lost, at in vertex.faces
        touched[at] = faces[at].rise > 0
    end
    for vertex in vertices
        if vertex.excess >= -tolerance
            push!(vertex.faces, newest), push!(on_face, vertex)
        elseif any(at -> touched[at], vertex.faces)
            push!(near, vertex)
        end
    end
    old = length(on_face)
    for outer in lost
        for inner in near
            intersect_sorted!(shared, outer.faces, inner.faces)
            is_edge(envelope, shared, outer, inner) || continue
            share = outer.excess / (outer.excess - inner.excess)
            at = @. outer.at + share * (inner.at - outer.at)
            level = outer.height + share * (inner.height - outer.height)
            merge_vertex!(on_face, Vertex(at, level, copy(push!(shared, newest))))
        end
        walls = filter!(at -> faces[at].rise == 0, copy!(shared, outer.faces))
        if face.rise > 0 && is_edge(envelope, walls, outer, outer)
            lifted = Vertex(outer.at, outer.height + outer.excess, copy(push!(walls, newest)))
            merge_vertex!(on_face, lifted)
        end
    end
    append!(vertices, view(on_face, (old + 1):length(on_face)))
    return envelope
end

function merge_vertex!(vertices::Vector{Vertex}, new::Vertex)
    for vertex in vertices
        if all(axis -> abs(vertex.at[axis] - new.at[axis]) <= SAME_POINT, eachindex(new.at))
            sort!(union!(vertex.faces, new.faces))
            return
        end
    end
    push!(vertices, new)
    return
end

function intersect_sorted!(shared::Vector{Int}, first::Vector{Int}, second::Vector{Int})
    empty!(shared)
    i = j = 1
    while i <= length(first) && j <= length(second)
        left, right = first[i], second[j]
        left == right && push!(shared, left)
        i += left <= right
        j += right <= left
    end
    return shared
end

"""
Whether the `shared` faces of two vertices meet in a line. The test is by rank and looks at no
third vertex, so rounding errs towards a spare point on the envelope, not towards a lost one.
"""
function is_edge(envelope::Envelope, shared::Vector{Int}, first::Vertex, second::Vertex)
    dimension = envelope.dimension
    length(shared) < dimension && return false
    is_simple = min(length(first.faces), length(second.faces)) == dimension + 1
    (is_simple || dimension == 0) && return true
    # Subtracting one plane from the others removes the height, whose scale is unlike the rest.
    faces, basis = envelope.faces, envelope.space.basis
    plane = findfirst(at -> faces[at].rise > 0, shared)
    base, needed = faces[shared[something(plane, 1)]].normal, dimension - (plane !== nothing)
    rank = 0
    for at in shared
        rank < needed || break
        basis[:, rank + 1] .= faces[at].normal .- faces[at].rise .* base
        rank += orthonormalize!(basis, rank + 1)
    end
    return rank >= needed
end

"Gram-Schmidt on one column, against those before it. Returns whether they leave any of it."
function orthonormalize!(basis::Matrix{Float64}, column::Int)
    rest = view(basis, :, column)
    whole = sqrt(sum(abs2, rest))
    for earlier in 1:(column - 1)
        along = sum(at -> basis[at, earlier] * rest[at], eachindex(rest))
        foreach(at -> rest[at] -= along * basis[at, earlier], eachindex(rest))
    end
    left = sqrt(sum(abs2, rest))
    left > 1.0e-10 * whole || return false
    rest ./= left
    return true
end

"""
`face => vertices` for each plane that is a facet. A plane that only grazes the envelope has no
vertex beyond those of some other plane, and is left out.
"""
function facets(envelope::Envelope)
    members = [Int[] for _ in envelope.faces]
    for (position, vertex) in enumerate(envelope.vertices), at in vertex.faces
        envelope.faces[at].rise > 0 && push!(members[at], position)
    end
    function is_facet(at)
        own = members[at]
        return !isempty(own) &&
            !any(envelope.vertices[own[1]].faces) do other
                return (length(members[other]), other) > (length(own), at) && own ⊆ members[other]
            end
    end
    return [at => envelope.vertices[members[at]] for at in eachindex(members) if is_facet(at)]
end
