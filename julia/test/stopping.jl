@testset "work on threads ends at the first result that is enough" begin
    squares(; options...) = PriceMakers.map_in_parallel(number -> number^2, 1:50; options...)
    @test squares() == (1:50).^2
    @test squares(; until = >(30)) == [1, 4, 9, 16, 25, 36]
end

@testset "a start is the answer at a time limit of zero" for method in (:auto, :kkt, :benders)
    solution = solve(withholding(; start = [60.0]); method, time_limit = 0)
    @test (solution.status, solution.objective, solution.bound) == (:time_limit, 6000, Inf)
    failure = @test_throws PriceMakers.SolverFailure solve(withholding(); method, time_limit = 0)
    @test failure.value.stop == :time_limit
end

@testset "a start is completed, or passed over if it is infeasible" begin
    program = newsvendor([10.0, 50.0], [0.5, 0.5], Risk())
    partly = PriceMakers.with(program; start = [30, NaN, NaN])
    @test solve(partly; time_limit = 0).values == [30, 10, 30]
    @test solve(PriceMakers.with(program; start = [0, 10, 50]); gap = 0).objective ≈ 40
end

@testset "progress can interrupt, and its other exceptions arrive" begin
    stop(at) = at.objective > -Inf && throw(InterruptException())
    solution = solve(withholding(); method = :kkt, progress = stop)
    # The first bound is what selling 100 saves the market: 20 at 1000, 40 at 100 and 40 at 50.
    @test solution.status == :interrupted && solution.bound ≈ 26_000
    @test solution.objective ≈ only(solution.values) * only(solution.prices[1])
    @test_throws DomainError solve(withholding(); progress = _ -> sqrt(-1))
end
