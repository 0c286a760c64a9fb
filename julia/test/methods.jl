using PriceMakers: InfeasibleLeader, InvalidProgram, MethodUnsuited, UnpricedFollower, with

@testset "withholding by $method" for method in (:auto, :regions, :kkt, :benders)
    solution = solve(withholding(); method, gap = 0)
    @test solution.status == :optimal
    @test [solution.objective, solution.bound] ≈ [20_000, 20_000]
    @test [solution.values; solution.prices[1]] ≈ [20, 1000]
end

@testset "penalty is local, and says so" begin
    solution = solve(withholding(); method = :penalty)
    @test (solution.status, solution.bound) == (:local, Inf)
    @test solution.objective ≈ only(solution.values) * only(solution.prices[1])
    @test 5000 - 1.0e-6 <= solution.objective <= 20_000 + 1.0e-6
end

@testset "the price at a step is the leader's favourite, by $method" for method in (:regions, :kkt)
    block = stack([50, 100, 1000], [40, 40, Inf], 60)
    for (sold, paid) in (20 => 100, -20 => 100, 20.001 => 50, -20.001 => 1000)
        leader = Leader(; profit = [0.0], lower = [sold], upper = [sold])
        @test solve(Program(; leader, blocks = [block]); method).prices == [[paid]]
    end
end

"Pineda and Morales (2019): a guessed dual bound under 100 cuts off the optimum."
function counterexample()
    block = Block(;
        cost = [1],
        matrix = sparse([0.01;;]),
        coupling = sparse([-1.0;;]),
        rhs = [-1],
        columns = [1],
        weight = 0,
        leader_profit = [1],
    )
    return Program(; leader = seller(2; cost = -1), blocks = [block])
end

@testset "Pineda and Morales by $complementarity" for (complementarity, optimizer) in (
        :big_m => HiGHS.Optimizer,
        :indicator => HiGHS.Optimizer,
        :sos1 => other_optimizer,
    )
    solution = solve(counterexample(); gap = 0, complementarity, optimizer)
    @test (solution.status, solution.method) == (:optimal, :kkt)
    @test [solution.values; solution.followers[1]; solution.objective] ≈ [2, 100, 102]
end

@testset "a big-M that cannot be derived is not guessed" begin
    # Two buses with no cap or floor, and a leader that can push the rivals to their limits.
    leader = Leader(; profit = [0.0], lower = [-20], upper = [40])
    block = Block(;
        cost = [5, 9, 0],
        lower = [0, 0, -100],
        upper = [30, 30, 100],
        matrix = sparse([1 0 -1; 0 1 1]),
        coupling = sparse([1; 0;;]),
        rhs = [20, 20],
        equality = [true, true],
        columns = [1],
    )
    program = Program(; leader, blocks = [block])
    @test_throws MethodUnsuited solve(program; method = :kkt)
    @test_throws MethodUnsuited solve(program; method = :kkt, complementarity = :sos1)
    @test solve(program; method = :kkt, gap = 0, optimizer = other_optimizer).objective ≈ 200
    @test solve(program; gap = 0).objective ≈ 200
end

@testset "another optimizer, by $method" for method in (:regions, :kkt, :benders)
    program = dense_program(1, 2)
    theirs = solve(program; method, gap = 0, optimizer = other_optimizer)
    @test theirs.objective - 1.0e-6 <= solve(program; gap = 0).objective <= theirs.bound + 1.0e-6
    @test method == :benders || theirs.status == :optimal
end

@testset "regions equal kkt with $sold quantities, seed $seed" for sold in 1:4, seed in 1:6
    regions, kkt = (
        solve(dense_program(seed, sold); method, gap = 0)
        for method in (:regions, :kkt)
    )
    @test regions.status == kkt.status == :optimal
    @test regions.objective ≈ kkt.objective atol = 1.0e-5
end

@testset "a follower that cannot take everything is left to kkt" begin
    program = Program(;
        leader = seller(100),
        blocks = [stack([5, 9], [30, 30], 40; equality = true)],
    )
    solution = solve(program; gap = 0)
    @test solution.method == :kkt
    @test solution.objective ≈ 200
    @test_throws MethodUnsuited solve(program; method = :regions)
end

@testset "failures are named by $method" for method in (:regions, :kkt, :benders, :penalty)
    facing(block; leader = seller(100)) = solve(Program(; leader, blocks = [block]); method)
    @test_throws UnpricedFollower facing(stack([50, 100], [40, 40], 100))
    @test_throws UnpricedFollower facing(stack([-1], [Inf], 5))
    impossible = with(seller(1); matrix = sparse(ones(1, 1)), row_lower = [3], row_upper = [4])
    @test_throws InfeasibleLeader facing(stack([5], [Inf], 9); leader = impossible)
end

@testset "malformed input is refused" begin
    @test_throws InvalidProgram solve(withholding(; probability = [0.5]))
    @test_throws InvalidProgram solve(withholding(; risk = Risk(; radius = 1)))
    @test_throws InvalidProgram solve(withholding(; risk = Risk(; alpha = 1)))
    for change in ((cost = [NaN],), (columns = [2],), (weight = -1,), (rhs = [1, 2],))
        block = with(stack([5], [Inf], 9); change...)
        @test_throws InvalidProgram solve(Program(; leader = seller(1), blocks = [block]))
    end
    @test_throws InvalidProgram solve(Program(; leader = seller(Inf; cost = -1), blocks = Block[]))
    @test_throws ArgumentError solve(withholding(); method = :guess)
    @test_throws ArgumentError solve(withholding(); gap = -1)
end

@testset "an upper bound is dropped only where the rows enforce it" begin
    block = PriceMakers.Block(;
        cost = [5.0, 1, 9],
        lower = zeros(3),
        upper = [30.0, 10, 20],
        matrix = sparse([1.0 0 1; -1 -1 0]),
        coupling = sparse([1.0; 0;;]),
        rhs = [15.0, -30],
        equality = [true, false],
        columns = [1],
    )
    # The first row would cap the third at 15, but the leader may buy.
    @test PriceMakers.without_implied_bounds(block).upper == [Inf, 10, 20]
end
