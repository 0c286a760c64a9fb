"The `progress` function hears from a busy solve at least this often, so that it can stop it."
const HEARTBEAT_SECONDS = 0.2

"One solve's optimizer, time limit, interruption and progress."
Base.@kwdef mutable struct Session
    const optimizer::Any = HiGHS.Optimizer
    const complementarity::Symbol = :auto
    const time_limit::Float64 = Inf
    const progress::Any = nothing
    const began::Float64 = time()
    const owner::Task = current_task()
    const history::Vector{Progress} = Progress[]
    latest::Progress = Progress("starting", 0.0, -Inf, Inf)
    const interrupted::Threads.Atomic{Bool} = Threads.Atomic{Bool}(false)
    # What `progress` threw. It waits here, as it cannot pass through the optimizer's own frames.
    thrown::Any = nothing
end

seconds(session::Session) = time() - session.began

is_interrupted(session::Session) = session.interrupted[]

interrupt!(session::Session) = session.interrupted[] = true

function remaining(session::Session)
    return is_interrupted(session) ? 0.0 : max(session.time_limit - seconds(session), 0.0)
end

function report!(session::Session, phase, objective = -Inf, bound = Inf; record = true)
    # The function may belong to a caller that allows no other thread.
    current_task() === session.owner || return
    session.latest = Progress(phase, seconds(session), objective, bound)
    record && push!(session.history, session.latest)
    (session.progress === nothing || session.thrown !== nothing) && return
    try
        session.progress(session.latest)
    catch exception
        interrupt!(session)
        exception isa InterruptException || (session.thrown = exception)
    end
    return
end

is_report_due(session::Session) = seconds(session) > session.latest.seconds + HEARTBEAT_SECONDS

function must_stop(session::Session)
    if is_report_due(session)
        (; phase, objective, bound) = session.latest
        report!(session, phase, objective, bound; record = false)
    end
    return remaining(session) <= 0
end

check_time(session::Session) = must_stop(session) ? throw(OutOfTime()) : nothing

"`map` on all of Julia's threads. The calling task takes its share, and so keeps reporting."
function map_in_parallel(work, items)
    results = Vector{Any}(undef, length(items))
    taken, thrown = Threads.Atomic{Int}(0), Ref{Any}(nothing)
    function take_turns()
        try
            while thrown[] === nothing && (at = Threads.atomic_add!(taken, 1) + 1) <= length(items)
                results[at] = work(items[at])
            end
        catch exception
            thrown[] = exception
        end
    end
    others = [Threads.@spawn(take_turns()) for _ in 2:min(Threads.nthreads(), length(items))]
    take_turns()
    foreach(wait, others)
    thrown[] === nothing || throw(thrown[])
    return results
end
