using LinearAlgebra: rank
using PriceMakers: Envelope, Face, cut!, facets

"Every vertex, by solving each choice of `dimension + 1` faces as equations."
function vertices_by_brute_force(envelope)
    (; faces, dimension) = envelope
    rows = reduce(vcat, [[face.normal; -face.rise]' for face in faces])
    limits, found = [face.limit for face in faces], Set{Vector{Float64}}()
    for choice in Iterators.product(fill(eachindex(faces), dimension + 1)...)
        issorted(choice; lt = <=) || continue
        system = rows[collect(choice), :]
        rank(system; atol = 1.0e-10) > dimension || continue
        point = system \ limits[collect(choice)]
        all(rows * point .<= limits .+ 1.0e-9) && push!(found, round.(point; digits = 7) .+ 0.0)
    end
    return found
end

@testset "$dimension dimensions, seed $seed" for dimension in 1:4, seed in 1:6
    random = Xoshiro(seed)
    # Small whole numbers make many planes meet in one point, which is the hard case.
    draw(size...) = isodd(seed) ? Float64.(rand(random, -2:2, size...)) : randn(random, size...)
    envelope = Envelope(draw(dimension), 0.0)
    cut!(envelope, Face(ones(dimension), 0.0, dimension - 1 + (seed > 3) / 2), 1.0e-11)
    for _ in 1:8
        cut!(envelope, Face(draw(dimension), 1.0, only(draw(1)) / 2), 1.0e-9)
    end
    found = [round.([vertex.at; vertex.height]; digits = 7) .+ 0.0 for vertex in envelope.vertices]
    @test allunique(found)
    @test Set(found) == vertices_by_brute_force(envelope)
end

@testset "a plane that only grazes is no facet" begin
    envelope = Envelope([-2.0], 1.0)
    cut!(envelope, Face([0.0], 1.0, 0.0), 1.0e-9)
    cut!(envelope, Face([2.0], 1.0, 1.0), 1.0e-9)
    @test [envelope.faces[at].normal for (at, _) in facets(envelope)] == [[-2.0], [2.0]]
end
