"""
A store with a direction, and a plant, over three hours of three scenarios. With `reserve`, the
plant also sells one quantity of that in each hour, against a rival that sells both.
"""
function random_bid(seed; reserve = false, must_offer = false, risk = Risk(), rules...)
    random, portfolio = Xoshiro(seed), Model()
    @variable(portfolio, 0 <= charge[1:3, 1:3] <= 10)
    @variable(portfolio, 0 <= discharge[1:3, 1:3] <= 10)
    @variable(portfolio, 0 <= output[1:3, 1:3] <= 25)
    @variable(portfolio, -10 <= sold[1:3, 1:3] <= 35)
    @variable(portfolio, charging[1:3, 1:3], Bin)
    @variable(portfolio, 0 <= held[1:3] <= 8 * reserve)
    @variable(portfolio, 12 * must_offer <= due[1:3] <= 12 * must_offer)
    @constraint(portfolio, sold .== output + discharge - charge)
    @constraint(portfolio, charge .<= 10 * charging)
    @constraint(portfolio, discharge .<= 10 * (1 .- charging))
    @constraint(portfolio, output .+ held' .<= rand(random, 12:25, 3, 3))
    @constraint(portfolio, -6 .<= cumsum(0.9 * charge - discharge; dims = 2) .<= 6)
    @objective(portfolio, Min, 22 * sum(output) + sum(discharge))
    leader, _, column, _ = PriceMakers.portfolio_leader(portfolio)
    blocks = map(Iterators.product(1:3, 1:3)) do (s, t)
        nearby = column.([charge[s, t], discharge[s, t], output[s, t], charging[s, t]])
        leader.scenario[[nearby; column(sold[s, t])]] .= s
        costs, sizes = [rand(random, -5:60, 3); 90], [rand(random, 8:20, 3); Inf]
        demand = rand(random, 37:55)
        reserve ||
            return stack(
                costs,
                sizes,
                demand;
                columns = [column(sold[s, t])],
                scenario = s,
                nearby,
                equality = true,
            )
        return Block(;
            cost = [costs; 2; 40],
            upper = [sizes; Inf; Inf],
            matrix = sparse([1 1 1 1 0 0; 0 0 0 0 1 1; -1 0 0 0 -1 0]),
            coupling = sparse([1 0; 0 1; 0 0]),
            rhs = [demand, 9, -sizes[1]],
            columns = column.([sold[s, t], held[t]]),
            scenario = s,
            nearby,
        )
    end
    curves = map(1:3) do t
        least_end = must_offer ? column(due[t]) : nothing
        return Curve(;
            blocks = (3t - 2):3t,
            columns = column.(sold[:, t]),
            cap = 80,
            tick = 0.01,
            least_end,
            rules...,
        )
    end
    return Program(; leader, blocks = vec(blocks), probability = [0.2, 0.3, 0.5], risk, curves)
end

function searched(work!, program; gap)
    best = PriceMakers.Incumbent(; program, session = PriceMakers.Session(), gap)
    search = PriceMakers.CurveSearch(best)
    work!(search)
    PriceMakers.take_favourite_prices!(search.refit)
    return best
end

decomposed(program) = searched(
    search -> PriceMakers.run_rounds!(search.refit),
    program;
    gap = 0.002,
)
exactly(program) = searched(
    search -> PriceMakers.solve_exactly!(search, nothing),
    program;
    gap = 0.0,
)

function clears_again(program, best)
    solution = PriceMakers.Solution(best, true)
    return PriceMakers.OfferResult(
        program,
        solution,
        1:3,
        1:3,
        Pair{Any, PriceMakers.Portfolio}[],
        HiGHS.Optimizer,
    )
end

@testset "the optimum lies between the answer and the bound: $options" for options in (
        (;),
        (; steps = 0),
        (; steps = 1),
        (; must_offer = true),
        (; reserve = true),
        (; risk = Risk(; alpha = 0.6, tail_weight = 0.5)),
        (; risk = Risk(; radius = 0.2, distance = [0 1 2; 1 0 1; 2 1 0])),
    )
    for seed in 1:2
        program = random_bid(seed; options...)
        optimum, found = exactly(program).objective, decomposed(program)
        @test 0.95 * optimum <= found.objective <= optimum + 1.0e-5
        @test optimum - 1.0e-5 <= found.bound <= 1.1 * optimum
        @test all(stairs -> length(stairs) - 1 <= get(options, :steps, 3 + 1), found.curves)
        @test clears_again(program, found).verified
    end
end

@testset "offers keep the exchange's rules: $rules" for rules in (
        (; lot = 2.0, price_tick = 0.5, floor = 5.0),
        (; prices = [15.0, 33.0, 47.0]),
    )
    for seed in 1:2
        program = random_bid(seed; rules...)
        found, optimum = decomposed(program), exactly(random_bid(seed)).objective
        @test 0 < found.objective <= min(optimum, found.bound) + 1.0e-5
        result = clears_again(program, found)
        @test result.verified
        asked = [price for stairs in found.curves for (price, _) in stairs[2:end]]
        if haskey(rules, :lot)
            @test all(row -> iseven(row.mw), result.offers)
            @test all(price -> price >= 5 && isinteger(2 * price), asked)
        else
            @test asked ⊆ rules.prices
        end
    end
end

@testset "a repair's charges are the sum of its kinks': $seed" for seed in 1:5
    random = Xoshiro(seed)
    # Whole numbers make some kinks coincide, and one that is infinitely far never charges.
    kinks = PriceMakers.Kink.([rand(random, -3:3, 8); Inf; -Inf], [randn(random, 8); 9; -9])
    for quantity in -4.25:0.75:4.25
        model, profit = PriceMakers.new_model(PriceMakers.Session()), AffExpr(0.0)
        PriceMakers.add_charges!(model, profit, @variable(model, x == quantity), copy(kinks))
        set_objective(model, MAX_SENSE, profit)
        optimize!(model)
        due = sum(kink -> max(kink.charge * (quantity - kink.at), 0), kinks)
        @test objective_value(model) ≈ -due atol = 1.0e-9
    end
end

@testset "a draft that is repaired first can be delivered: $options" for options in (
        (;),
        (; reserve = true),
        (; lot = 2.0),
    )
    program = random_bid(1; options...)
    found = searched(program; gap = 0.0) do (; best, refit)
        state = PriceMakers.Decomposition(program, refit.markets, refit.leader, best.session)
        PriceMakers.lower_the_bound!(state, 60, 3.0, 0.1, 1.0)
        draft = PriceMakers.draft!(state, PriceMakers.ROUNDS[1], 6.0)
        @test length(PriceMakers.settle!(refit, [PriceMakers.with(draft; needs_repair = true)])) ==
            1
    end
    optimum = exactly(random_bid(1; reserve = haskey(options, :reserve))).objective
    @test 0.8 * optimum <= found.objective <= optimum + 1.0e-5
    @test clears_again(program, found).verified
end

@testset "the best schedule is sought unless it is the start" begin
    program = random_bid(1)
    schedule = exactly(random_bid(1; steps = 0))
    function drafted(; start_is_best_schedule, feasible)
        own = PriceMakers.with(program; start = schedule.values, start_is_best_schedule)
        (; best, refit) = PriceMakers.CurveSearch(PriceMakers.Incumbent(;
            program = own,
            session = PriceMakers.Session(),
            gap = 0.0,
        ))
        feasible && PriceMakers.update!(best, own.start, schedule.prices)
        state = PriceMakers.Decomposition(own, refit.markets, refit.leader, best.session)
        return length(PriceMakers.draft_schedule!(state, best))
    end
    @test drafted(; start_is_best_schedule = true, feasible = true) == 0
    @test drafted(; start_is_best_schedule = true, feasible = false) == 1
    @test drafted(; start_is_best_schedule = false, feasible = true) == 1
end

@testset "bundles hold every row and column once, and no row joins two" begin
    one = random_bid(1).leader
    count = 3 * PriceMakers.BUNDLE_COLUMNS ÷ length(one.profit)
    matrix = blockdiag(fill(one.matrix, count)..., spzeros(2, 0))
    found = PriceMakers.bundles(Leader(; profit = zeros(size(matrix, 2)), matrix))
    @test length(found) == 3
    @test sort(mapreduce(first, vcat, found)) == axes(matrix, 1)
    @test sort(mapreduce(last, vcat, found)) == axes(matrix, 2)
    @test sum(((rows, columns),) -> nnz(matrix[rows, columns]), found) == nnz(matrix)
end

@testset "hindsight bounds the best curves: $seed" for seed in 1:2
    program = random_bid(seed)
    bound = searched(PriceMakers.bound_by_hindsight!, program; gap = 0.0).bound
    free = solve(PriceMakers.with(program; curves = Curve[]); gap = 0.0).objective
    @test exactly(program).objective - 1.0e-5 <= free <= bound + 1.0e-5 <= 1.2 * free
end

@testset "a second clearing catches a curve that is not the one promised" begin
    program = random_bid(1)
    found = exactly(program)
    found.curves[2] = [(price, quantity + 0.5) for (price, quantity) in found.curves[2]]
    @test !(@test_logs (:warn, r"promised at: 2") clears_again(program, found)).verified
end

@testset "with no time at all, the answer is flat and no worse than doing nothing" begin
    solution = solve(random_bid(1); time_limit = 0)
    @test solution.status == :time_limit
    @test solution.objective >= 0
    @test length.(solution.curves) == [1, 1, 1]
end

@testset "a merit order has the regions that the LPs find: $seed" for seed in 1:20
    random = Xoshiro(seed)
    block = stack(
        [rand(random, -3:9, 6); 20; -8],
        [rand(random, 0:5, 6); Inf; 0],
        rand(random, 0:20);
        equality = true,
    )
    block.lower[end] = -Inf
    domain, session = PriceMakers.Domain([-7.5], [12.5], [], []), PriceMakers.Session()
    spans(map) = sort([
        [region.prices; region.level; extrema(only, region.corners)...]
        for region in map.regions
    ])
    by_lp = PriceMakers.map_prices!(PriceMakers.RegionFinder(; session), block, 1, domain)
    @test spans(PriceMakers.by_merit_order(block, domain)) ≈ spans(by_lp)
end
