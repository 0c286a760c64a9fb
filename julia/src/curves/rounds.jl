# The decomposition's outer loop: lower the bound, find curves, and repeat while a gap is left.

"""
`bounding` subgradient steps shrink from `first` to `last`. ADMM then takes `drawing` steps at each
penalty. The rest say how fine the grids are, for the paths and for the bound.
"""
struct Effort
    bounding::Int
    first::Float64
    last::Float64
    drawing::Int
    fineness::Float64
    cells::Int
    slabs::Int
end

const ROUNDS = [
    Effort(90, 20, 0.1, 25, 1, 1536, 12),
    Effort(150, 3, 0.05, 40, 1.5, 2048, 20),
    Effort(240, 1, 0.02, 75, 2, 2048, 64),
]
"""
Long steps find the high multipliers of scenarios that are short of output. Where the units are the
same in all scenarios they only leave noise, so the first is this much shorter.
"""
const ALIKE = 0.15
"So it is again at given prices, where a small change of a multiplier swings a whole unit."
const TAKING_PRICES = 0.15
const PENALTIES = [0.7, 2.0, 6.0, 20.0]
"These are added while a round's curves cannot be delivered."
const STIFF_PENALTIES = (60.0, 200.0)
const MOST_REPAIRS = 6
"With this many scenarios whose units differ, some scenario is nearly always short of a draft."
const CROWDED = 50
"The first curves take about ten times as long as the work before them, and seldom this many."
const TIME_TO_SPARE = 40

"Curves from the paths, and the values that these gave the units' binaries."
struct Draft
    offers::Vector{Offer}
    likely::Vector{Float64}
    # Whether it is not worth an LP to try the curves as they are.
    needs_repair::Bool
    # Whether it is flat, though the curves may rise.
    is_schedule::Bool
end

function Draft(state::Decomposition, offers::Vector{Offer}; is_schedule = false)
    is_crowded(problem) = length(problem.costs) >= CROWDED && units_differ(problem)
    return Draft(offers, likely_binaries(state), any(is_crowded, state.problems), is_schedule)
end

function run_rounds!(refit::Refit, rounds::Vector{Effort} = ROUNDS)
    best = refit.incumbent.best
    state = Decomposition(best.program, refit.markets, refit.leader, best.session)
    # The best schedule is a curve too. Its LPs wait to be solved beside those of the first curves,
    # unless time may run out before then.
    is_schedule = all(curve -> curve.steps == 0, best.program.curves)
    schedule = is_schedule ? Draft[] : draft_schedule!(state, best)
    lowest, stride = Ref(Multipliers(state)), first_stride(refit, state)
    if isempty(rounds) || remaining(best.session) < TIME_TO_SPARE * seconds(best.session)
        settle!(refit, splice!(schedule, eachindex(schedule)))
    end
    for effort in rounds
        tighten_bound!(best, state, effort, stride, lowest)
        draw_answers!(refit, state, effort, splice!(schedule, eachindex(schedule)))
        is_proven(best) && return
    end
    return
end

"The share of an effort's `first` step that suits this program."
function first_stride(refit::Refit, state::Decomposition)
    members = (member for markets in refit.markets for member in markets.members)
    takes_prices = all(member -> length(member.level) == 1, members)
    return (any(units_differ, state.problems) ? 1.0 : ALIKE) * (takes_prices ? TAKING_PRICES : 1.0)
end

"Start from the `lowest` multipliers so far, and end at them or at better ones."
function tighten_bound!(best::Incumbent, state::Decomposition, effort::Effort, stride, lowest)
    go_back_to!(state, lowest[])
    first = stride * effort.first
    lower_the_bound!(state, effort.bounding, first, min(effort.last, first / 8), effort.fineness)
    bound = total_bound(state, effort.cells, effort.slabs)
    bound <= best.bound && (lowest[] = Multipliers(state))
    tighten!(best, bound)
    report!(best, "bound by decomposition")
    return go_back_to!(state, lowest[])
end

function draft!(state::Decomposition, effort::Effort, penalty::Float64)
    offers = draw_together!(state, effort.drawing, penalty, 3 * penalty, effort.fineness)
    return Draft(state, offers)
end

"A draft of the best schedule, or none if that is known. The curves start from its multipliers."
function draft_schedule!(state::Decomposition, best::Incumbent)
    lower_the_bound!(state, 30, 3.0, 0.1, 1.0; flat = true)
    best.program.start_is_best_schedule && best.values === best.program.start && return Draft[]
    multipliers = Multipliers(state)
    draft = Draft(state, draw_together!(state, 25, 0.3, 10.0, 1.0; flat = true); is_schedule = true)
    go_back_to!(state, multipliers)
    return [draft]
end

"""
Draw a draft at each penalty, and settle them while the gap is open, after any of a `schedule`.
Settling takes far longer than drawing, so it begins with the last, which is most often the best.
"""
function draw_answers!(refit::Refit, state::Decomposition, effort::Effort, schedule::Vector{Draft})
    best, delivered = refit.incumbent.best, false
    drafts = is_proven(best) ? Draft[] : draft!.(Ref(state), Ref(effort), PENALTIES)
    # The first penalty only brought the copies near each other.
    waiting = [schedule; reverse(drafts[2:end])]
    # A thread that went on alone would keep the others waiting once the gap is proven.
    for wave in Iterators.partition(waiting, Threads.nthreads())
        delivered |= any(draft -> !draft.is_schedule, settle!(refit, collect(wave)))
        is_proven(best) && return
    end
    for penalty in STIFF_PENALTIES
        (delivered || is_proven(best)) && return
        delivered = !isempty(settle!(refit, [draft!(state, effort, penalty)]))
    end
    return
end

"Keep deliverable curves close to each draft, until the gap is proven. Returns those that had any."
function settle!(refit::Refit, drafts::Vector{Draft})
    best, delivered = refit.incumbent.best, Draft[]
    function adopt!((draft, answer))
        answer === nothing && return false
        keep!(refit, answer...)
        push!(delivered, draft)
        report!(best, phase_of(draft))
        return is_proven(best)
    end
    isempty(drafts) && return delivered
    map_in_parallel(drafts; until = adopt!, best.session) do draft
        return draft, deliverable(refit, draft, best.session)
    end
    # Other threads cannot report what they found.
    (; objective, bound) = best.session.latest
    (objective, bound) == (best.objective, best.bound) || report!(best, phase_of(drafts[end]))
    return delivered
end

phase_of(draft::Draft) = draft.is_schedule ? "schedule" : "offers by decomposition"

"How curves close to the draft clear, and the leader's values; `nothing` if none can be delivered."
function deliverable(refit::Refit, draft::Draft, session::Session)
    cleared = map(refit.markets, draft.offers) do markets, (; steps, quantities, firm)
        own = Cleared(markets, steps, quantities, firm)
        return isempty(steps) ? with(own; steps) : own
    end
    repairs = MOST_REPAIRS
    if draft.needs_repair
        cleared = something(repaired(refit, cleared, draft.likely, session), cleared)
        repairs -= 1
    end
    for left in repairs:-1:0
        values = refitted(refit, cleared, draft.likely, session)
        values === nothing || return cleared, values
        cleared = left > 0 ? repaired(refit, cleared, draft.likely, session) : nothing
        cleared === nothing && break
    end
    return nothing
end
