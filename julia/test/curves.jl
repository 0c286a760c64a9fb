"Two scenarios in which the seller would like to sell 60 at 30, and only 20 at 100."
function opposed(; more...)
    blocks = [
        stack([10, 30], [20, Inf], 80; columns = [1], scenario = 1),
        stack([5, 100], [80, Inf], 100; columns = [2], scenario = 2),
    ]
    leader = Leader(; profit = [0, 0], upper = [100, 100], scenario = [1, 2])
    curves = [Curve(; blocks = [1, 2], columns = [1, 2], cap = 1000, tick = 0.01, more...)]
    return Program(; leader, blocks, probability = [0.5, 0.5], curves)
end

@testset "a curve cannot sell less at a higher price" begin
    @test solve(PriceMakers.with(opposed(); curves = Curve[]); gap = 0).objective ≈
        (1800 + 2000) / 2
    # A step of 60 just under 30 sets the second price too: 60 and 20 at 30, against 20 at both.
    solution = solve(opposed(); gap = 0)
    @test solution.status == :optimal
    @test solution.objective ≈ max(1800 + 600, 600 + 2000) / 2
    @test solution.values ≈ [20, 20]
    @test solution.curves == [[(-Inf, 20.0)]]
end

@testset "a step of the curve can set the price" begin
    program = PriceMakers.with(opposed(); probability = [0.9, 0.1])
    solution = solve(program; gap = 0)
    @test solution.objective ≈ 0.9 * 1800 + 0.1 * 600
    @test solution.prices == [[30], [30]]
    @test 29.99 - 1.0e-9 <= solution.curves[1][end][1] < 30
    @test solution.curves[1][end][2] ≈ 60
end

@testset "with no step, one quantity serves both" begin
    program = PriceMakers.with(opposed(; steps = 0); probability = [0.9, 0.1])
    @test solve(program; gap = 0).objective ≈ 0.9 * 1800 + 0.1 * 300
    @test_throws PriceMakers.MethodUnsuited solve(program; method = :kkt)
end
