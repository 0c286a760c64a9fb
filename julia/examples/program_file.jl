# Solve a case that Python wrote as a program file. The sample beside this script came from:
#
#     pybilevel convert CASE hydro.json --owner hydro

using PriceMakers

problem = read_program(get(ARGS, 1, joinpath(@__DIR__, "hydro.json")))
result = solve(problem; gap = 0)

println(result)
for row in records(result, "sold_energy")
    println("$(row.scenario), $(row.time), bus $(row.bus): $(row.value) MW at $(row.price)")
end
