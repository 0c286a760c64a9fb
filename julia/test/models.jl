@testset "the virtual power plant" begin
    example, printed = run_example("virtual_power_plant.jl")
    (; plant, market, sales, result) = example
    @test result.status == :optimal
    @test occursin("capacity: ", printed)
    @test solve(plant, market, sales; method = :kkt, gap = 0).objective ≈ result.objective

    revenue = sum(price(result, row) * value(result, sold) for (row, sold) in sales)
    @test result.objective ≈ revenue - value(result, objective_function(plant))
    point = Dict(x => value(result, x) for x in all_variables(plant))
    @test isempty(primal_feasibility_report(plant, point; atol = 1.0e-6))

    # JuMP alone, clearing a sliver less than these sales, arrives at the same payments.
    for (row, sold) in sales
        set_normalized_rhs(row, normalized_rhs(row) - 0.9999 * value(result, sold))
    end
    set_optimizer(market, HiGHS.Optimizer)
    set_silent(market)
    optimize!(market)
    @test sum(dual(row) * value(result, sold) for (row, sold) in sales) ≈ revenue
end

function merit_order(demand)
    market = Model()
    @variable(market, 0 <= supply[1:2] <= 40)
    @variable(market, shortage >= 0)
    @constraint(market, balance, sum(supply) + shortage >= demand)
    @objective(market, Min, [50, 100]' * supply + 1000 * shortage)
    return market
end

function generator()
    portfolio = Model()
    @variable(portfolio, 0 <= output <= 100)
    return portfolio, output
end

@testset "a market may maximise, and have upper limits and ranges" begin
    portfolio, output = generator()
    market = Model()
    @variable(market, 0 <= bought[1:2] <= 30)
    @variable(market, idle)
    @constraint(market, supplied, sum(bought) <= 10)
    @constraint(market, apart, 2 <= idle <= 7)
    @objective(market, Max, [90, 20]' * bought + 4 * idle)
    result = solve(portfolio, market, supplied => -output; gap = 0)
    @test [result.objective, value(result, output), price(result, supplied)] ≈ [1800, 20, -90]
    @test value.(result, bought) ≈ [30, 0]
    @test (value(result, idle), price(result, apart)) == (7, -4)
end

@testset "scenarios share a first stage" begin
    portfolio = Model()
    @variable(portfolio, built, Bin)
    @variable(portfolio, output[1:2] >= 0)
    @constraint(portfolio, output .<= 70 * built)
    @objective(portfolio, Max, 7 - 5000 * built - 10 * sum(output))
    scenarios = map(1:2, (100, 70), (0.25, 0.75)) do s, demand, probability
        market = merit_order(demand)
        return Scenario(market, market[:balance] => output[s]; probability, recourse = [output[s]])
    end
    result = solve(portfolio, scenarios; gap = 0)
    @test result.scenario_profit ≈ 7 .- 5000 .+ [20 * 990, 70 * 40]
    @test result.objective ≈ 7 - 5000 + 0.25 * 19_800 + 0.75 * 2800
    cautious = solve(portfolio, scenarios; gap = 0, risk = Risk(; alpha = 0.5, tail_weight = 1))
    @test [cautious.objective, value(cautious, built)] ≈ [7, 0]
end

@testset "what cannot be solved is refused" begin
    refused(words, arguments...) = @test_throws words solve(arguments...)
    (portfolio, output), market = generator(), merit_order(100)
    refused(
        "not a variable of the portfolio",
        portfolio,
        market,
        market[:balance] => market[:shortage],
    )
    refused(
        "not a row of its scenario's market",
        portfolio,
        market,
        merit_order(1)[:balance] => output,
    )
    refused("add up to 1", portfolio, [Scenario(market, []; probability = 0.5)])
    set_integer(market[:shortage])
    refused("market cannot have", portfolio, market, market[:balance] => output)
    @objective(portfolio, Min, output^2)
    refused("must be linear", portfolio, market, market[:balance] => output)
end
