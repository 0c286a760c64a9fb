using JuMP
using PriceMakers
using PriceMakers: Block, Curve, FIRST_STAGE, Leader, Program
using Random: Xoshiro
using SparseArrays: blockdiag, nnz, sparse, spzeros
using Test

import HiGHS

include("small_programs.jl")
include("other_optimizer.jl")

const FILES = [
    "envelope",
    "local_rows",
    "methods",
    "risk",
    "curves",
    "decomposition",
    "stopping",
    "models",
    "files",
    "price_response",
    "offers",
    "examples",
]

# The examples read the arguments too, so they are taken away.
const CHOSEN = isempty(ARGS) ? FILES : splice!(ARGS, eachindex(ARGS))

@testset "PriceMakers" begin
    @testset "$file" for file in CHOSEN
        include("$file.jl")
    end
end
