"""
Best offers for a portfolio whose sales move the prices of a market that clears by linear
programming. Start with [`solve_offers`](@ref) for offer curves on published curves or prices, and
with [`solve`](@ref) for a market that is a JuMP model.
"""
module PriceMakers

using JuMP
using LinearAlgebra: Symmetric, cholesky, dot, mul!, norm
using PrecompileTools: @compile_workload
using SparseArrays:
    SparseMatrixCSC,
    blockdiag,
    dropzeros,
    dropzeros!,
    findnz,
    nonzeros,
    nzrange,
    rowvals,
    sparse,
    spdiagm,
    spzeros

import BilevelJuMP
import HiGHS
import JSON
import Logging
import Tables
# PythonCall loads this, which would undo much of the precompiled code unless it is here first.
# fatou-ignore unused-import: it is loaded only for its methods
import UnsafePointers

export Risk, Scenario, add_price_response!, price, read_program, records, solve, solve_offers

include("arithmetic.jl")
include("program.jl")
include("parts.jl")
include("errors.jl")
include("session.jl")
include("optimize.jl")
include("modelling.jl")
include("risk.jl")
include("incumbent.jl")
include("follower.jl")

include("regions/domain.jl")
include("regions/envelope.jl")
include("regions/mapping.jl")
include("regions/merit_order.jl")
include("regions/corner_check.jl")
include("regions/ranging.jl")
include("regions/finder.jl")
include("regions/local_rows.jl")
include("regions/disjunction.jl")
include("regions/dive.jl")
include("stages.jl")
include("regions/search.jl")
include("benders/subproblem.jl")
include("benders/master.jl")
include("benders/iteration.jl")
include("staircase.jl")
include("curves/mapping.jl")
include("curves/markets.jl")
include("curves/incumbent.jl")
include("curves/outcomes.jl")
include("curves/chain.jl")
include("curves/exact.jl")
include("curves/units.jl")
include("curves/delivery.jl")
include("curves/paths.jl")
include("curves/grids.jl")
include("curves/projection.jl")
include("curves/bound.jl")
include("curves/decomposition.jl")
include("curves/multipliers.jl")
include("curves/total_bound.jl")
include("curves/rounding.jl")
include("curves/cleared.jl")
include("curves/refit.jl")
include("curves/repair.jl")
include("curves/rounds.jl")
include("curves/flat.jl")
include("curves/search.jl")
include("penalty.jl")
include("kkt/propagation.jl")
include("kkt/big_m.jl")
include("kkt/conditions.jl")
include("solve.jl")

include("jump_leader.jl")
include("jump_models.jl")
include("packed.jl")
include("equilibrium/chords.jl")
include("equilibrium/price_response.jl")
include("program_file.jl")
include("offers/published.jl")
include("offers/portfolio.jl")
include("offers/verification.jl")
include("offers/study.jl")
include("precompile.jl")

end
