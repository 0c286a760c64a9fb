const DEMANDS = [10.0, 50.0, 100.0]
const DISTANCE = abs.(DEMANDS .- DEMANDS')

# With a stock of 50 the profits are -20, 100 and 100; with 100, -70, 50 and 200; with 10, all 20.
@testset "$name by $method" for method in (:regions, :kkt, :benders), (
        name,
        risk,
        stock,
        objective,
    ) in (
        ("the mean", Risk(), 100, -7 + 20 + 100),
        ("the worst half", Risk(; alpha = 0.5, tail_weight = 1), 50, (-2 + 40) / 0.5),
        ("the worst tenth", Risk(; alpha = 0.9, tail_weight = 1), 10, 20),
        # At a stock of 100 every move loses 3 for each unit of distance.
        ("a small ball", Risk(; radius = 2, distance = DISTANCE), 100, 113 - 6),
        ("a huge ball", Risk(; radius = 1.0e4, distance = DISTANCE), 10, 20),
        # The radius moves 0.05 from the middle scenario to the first.
        ("both", Risk(0.5, 1, 2, DISTANCE), 50, (-3 + 35) / 0.5),
    )

    solution = solve(newsvendor(DEMANDS, [0.1, 0.4, 0.5], risk); method, gap = 0)
    @test solution.status == :optimal
    @test solution.objective ≈ objective
    # Scenarios with no weight in the objective sell all they can too.
    @test solution.values ≈ [stock; min.(DEMANDS, stock)]
end

@testset "benders cuts off first stages that a scenario cannot follow" begin
    leader = Leader(;
        profit = [5, -1, -2],
        upper = [100, 70, 35],
        scenario = [FIRST_STAGE, 1, 2],
        matrix = sparse([-1 1 0; -1 0 1]),
        row_lower = [0, 0],
    )
    program = Program(; leader, blocks = Block[], probability = [0.5, 0.5])
    @test solve(program; method = :benders, gap = 0).objective ≈ 35 * 3.5
end

@testset "benders does not trust its LP cuts on price-maker recourse" begin
    # The relaxation promises 702 for a capacity of 20, which earns 80. The optimum is 400.
    leader = Leader(;
        profit = [-26, 0],
        lower = [20, 0],
        upper = [100, 100],
        scenario = [FIRST_STAGE, 1],
        matrix = sparse([1 -1]),
        row_lower = [0],
        row_upper = [0],
    )
    program = Program(; leader, blocks = [stack([30, 100], [90, Inf], 100; columns = [2])])
    solution = solve(program; method = :benders, gap = 0)
    @test solution.objective - 1.0e-6 <= 400 <= solution.bound + 1.0e-6
    @test solution.objective ≈ 4 * solution.values[1]
    @test (solution.status == :optimal) == (solution.gap < 1.0e-6)
end

@testset "auto decomposes many scenarios, more than it keeps models for" begin
    demands = 150 * rand(Xoshiro(1), 240)
    solution = solve(newsvendor(demands, fill(1 / 240, 240), Risk()); gap = 1.0e-8)
    stock = sort(demands)[160]
    @test (solution.method, solution.status) == (:benders, :optimal)
    @test solution.objective ≈ 3 * sum(min.(demands, stock)) / 240 - stock
    @test issorted([step.bound for step in solution.history]; rev = true)
end
