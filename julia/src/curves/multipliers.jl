# Lagrange multipliers for the rows that join time steps, such as a battery's state of charge.
# With those rows priced, each step's offer curve can be found alone.
#
# The leader's columns for units, firm quantities and a curve's end exist twice: in the paths, and
# in the leader's own rows. A multiplier prices each difference. Any multipliers give a bound, which
# proximal subgradient steps lower. A growing penalty on the differences (ADMM) then draws the two
# copies together, into curves that the units can deliver.

const PROJECTION_ROUNDS = 3
"How many steps share a grid, while the bound is lowered and while the copies are drawn together."
const STEPS_PER_GRID = (bounding = 30, drawing = 25)

function regrid!(state::Decomposition, fineness::Float64, flat::Bool, near::Bool)
    sampling, terms = Sampling(state.grids += 1, fineness, flat, near), Terms(state)
    map_in_parallel(state.problems) do problem
        (; markets, costs, offer), knots = problem, Float64[]
        for cost in costs, pieces in each_mode(reprice!(cost, terms)), piece in pieces
            push!(knots, piece.knot)
        end
        problem.paths = Paths(
            markets,
            Grid(markets, state.leader, knots, offer, state.centre, sampling),
        )
        return
    end
    return
end

"Find one curve's best path, and write what it takes into the paths' copy of the columns."
function find_path!(
    problem::StepProblem,
    state::Decomposition,
    terms::Terms,
    weight::Vector{Float64},
)
    (; markets, costs), paths, (; leader, values) = problem, problem.paths::Paths, state
    curve, firm = markets.curve, firm_columns(markets)
    foreach(cost -> reprice!(cost, terms), costs)
    charges = Float64[sum(charge.(Ref(terms), firm, choice)) for choice in paths.grid.firm]
    ending = Float64[
        ending_gain(curve, leader, terms, top, state.steep)
        for top in paths.grid.quantities
    ]
    problem.offer = offer = best_offer!(
        paths,
        member_weights(markets, weight),
        costs,
        ending .- charges',
    )
    for (cost, sold) in zip(costs, offer.sold)
        dispatch!(values, cost, terms, sold)
    end
    values[firm] = offer.firm
    column = curve.least_end
    column === nothing || (values[column] = end_value(column, leader, terms, offer.quantities[end]))
    return
end

"Find the best paths, project on the leader's rows, and price what differs."
function advance!(state::Decomposition, penalty::Float64, proximal::Bool)
    (; price, metric, centre, values, split) = state
    check_time(state.session)
    terms = Terms(state, proximal ? penalty : 0.0)
    weight = proximal ? 0.99 .* state.weight .+ 0.01 / length(state.weight) : state.weight
    map_in_parallel(problem -> find_path!(problem, state, terms, weight), state.problems)
    map_in_parallel(state.projections) do projection
        return project!(centre, projection, state.profit, price, values, penalty, PROJECTION_ROUNDS)
    end
    @. price += penalty * metric * (values - centre) * split
    return
end

geometric(first, last, steps::Int) = Float64[
    first * (last / first)^(at / (steps - 1))
    for at in 0:(steps - 1)
]

"Proximal subgradient steps, shrinking from `first` to `last`. Ends at their late mean."
function lower_the_bound!(state::Decomposition, steps::Int, first, last, fineness; flat = false)
    averaged = (state.price, state.centre, state.weight)
    means, late = map(zero, averaged), steps ÷ 4
    for (step, size) in enumerate(geometric(first, last, steps))
        step % STEPS_PER_GRID.bounding == 1 && regrid!(state, fineness, flat, false)
        advance!(state, size * state.unit_penalty, false)
        shift_weights!(state, step)
        step > steps - late && foreach((mean, now) -> mean .+= now ./ late, means, averaged)
    end
    return go_back_to!(state, Multipliers(means...))
end

"ADMM, with a penalty that grows from `first` to `last`. Returns each curve's offer."
function draw_together!(state::Decomposition, steps::Int, first, last, fineness; flat = false)
    for (step, size) in enumerate(geometric(first, last, steps))
        step % STEPS_PER_GRID.drawing == 1 && regrid!(state, fineness, flat, true)
        advance!(state, size * state.unit_penalty, true)
        shift_weights!(state, step)
    end
    return Offer[problem.offer for problem in state.problems]
end

"The values that the paths gave the units' binaries, and `NaN` for the other columns."
function likely_binaries(state::Decomposition)
    likely = fill(NaN, length(state.values))
    for problem in state.problems, cost in problem.costs, column in cost.units.binaries
        likely[column] = state.values[column]
    end
    return likely
end

"Fictitious play: the scenarios' weights drift to the worst case of the recent profits."
function shift_weights!(state::Decomposition, step::Int)
    (; program, leader, weight, mean_profit) = state
    is_neutral(program.risk) && return
    earned = copy(program.constant)
    earn!(scenario, amount) = scenario == FIRST_STAGE || (earned[scenario] += amount)
    foreach(
        (scenario, profit, value) -> earn!(scenario, profit * value),
        leader.scenario,
        leader.profit,
        state.centre,
    )
    for (; markets, offer) in state.problems
        foreach(
            (market, revenue) -> earn!(market.scenario, revenue),
            markets.members,
            (offer::Offer).revenue,
        )
    end
    mean_profit .+= 0.3 .* (earned .- mean_profit)
    step % 3 == 0 || return
    share = max(1.5 / ((state.shifts += 1) + 1), 0.01)
    weight .+= share .* (risk_weights(program, mean_profit, state.session) .- weight)
    profit = weighted_profit(leader, weight)
    @. state.price -= (profit - state.profit) * state.split
    state.profit .= profit
    return
end
