# The incumbent of a search: the best feasible bid so far, and the best proven bound on profit.

"Optimizers' own tolerances leave about this much between a bound and the optimum."
const GAP_NOISE = 1.0e-7

"The best answer and the best bound so far. A subproblem's is `quiet`."
Base.@kwdef mutable struct Incumbent
    const program::Program
    const session::Session
    const gap::Float64
    const quiet::Bool = false
    method::Symbol = :regions
    objective::Float64 = -Inf
    bound::Float64 = Inf
    values::Vector{Float64} = Float64[]
    prices::Vector{Vector{Float64}} = Vector{Float64}[]
    followers::Vector{Vector{Float64}} = Vector{Float64}[]
    curves::Vector{Staircase} = Staircase[]
    # Time ran out on work that the gap does not show.
    cut_short::Bool = false
end

has_answer(best::Incumbent) = best.objective > -Inf

is_proven(best::Incumbent) = relative_gap(best.objective, best.bound) <= best.gap + GAP_NOISE

"Keep a feasible point unless it is worse. Returns whether it is clearly better."
function update!(best::Incumbent, values, prices, followers = Vector{Float64}[])
    profit = scenario_profit(best.program, values, prices, followers)
    objective = risk_value(best.program, profit, best.session)
    noise = 1.0e-10 * max(abs(objective), 1)
    better = objective > best.objective + 100 * noise
    if objective >= best.objective - noise
        best.objective, best.values = objective, values
        best.prices, best.followers = prices, followers
    end
    return better
end

tighten!(best::Incumbent, bound) = best.bound = min(best.bound, bound)

function report!(best::Incumbent, phase)
    best.quiet || report!(best.session, phase, best.objective, best.bound)
    return
end

"A function that shows a running branch and bound, and stops it once the gap is closed."
function watcher(best::Incumbent)
    return function (objective, bound)
        objective, bound = max(best.objective, objective), min(best.bound, bound)
        if !best.quiet && is_report_due(best.session)
            report!(best.session, "branching", objective, bound; record = false)
        end
        return relative_gap(objective, bound) <= 0.99 * best.gap
    end
end

function Solution(best::Incumbent, finished::Bool)
    (; program, session, method, objective, bound, values, prices, followers) = best
    stop = is_interrupted(session) ? :interrupted : :time_limit
    if !has_answer(best)
        cause = finished ? "the method ended" : "the solve was stopped ($stop)"
        throw(SolverFailure(
            "$cause before any feasible answer was found",
            finished ? nothing : stop,
        ))
    end
    if objective - bound > 1.0e-5 * max(abs(objective), 100)
        throw(SolverFailure(
            "numerical trouble: the bound $bound is under the feasible profit \
            $objective. Figures of very different sizes in one case can cause this",
        ))
    end
    status = if best.cut_short
        stop
    elseif is_proven(best)
        :optimal
    elseif !finished
        stop
    else
        method == :penalty ? :local : :feasible
    end
    return Solution(;
        status,
        method,
        objective,
        bound = max(bound, objective),
        values,
        prices,
        followers,
        scenario_profit = scenario_profit(program, values, prices, followers),
        best.curves,
        session.history,
    )
end
