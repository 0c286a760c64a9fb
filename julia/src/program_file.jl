# Read a case that `pybilevel convert` has written, and give the answer back under its own names.

const FILE_FORMAT = "pybilevel program"
"Version 2 adds an exchange's rules to the curves."
const FILE_VERSIONS = (1, 2)

"One of the leader's named variables: its column, or 0, at each combination of its labels."
struct Variable
    dimensions::Vector{Symbol}
    labels::Vector{Vector{String}}
    # With the dimensions in reverse, so that the last one runs fastest.
    columns::Array{Int}
end

"A `program` with the names of its leader's `variables`. A column adds to that of its `parent`."
struct ProgramFile
    program::Program
    owner::String
    variables::Dict{String, Variable}
    parent::Vector{Int}
end

function Base.show(io::IO, file::ProgramFile)
    return print(io, "ProgramFile($(repr(file.owner)), $(file.program), $(variable_names(file)))")
end

variable_names(file::ProgramFile) = join(sort!(collect(keys(file.variables))), ", ")

"""
    read_program(path) -> ProgramFile

Read an owner's bidding problem that `pybilevel convert CASE OUT.json --owner OWNER` wrote. Pass it
to [`solve`](@ref), or to [`solve_offers`](@ref) if it was written with `--offers curve`. Read the
result with [`records`](@ref).

# Examples
```jldoctest
julia> file = read_program(pkgdir(PriceMakers, "examples", "hydro.json"));

julia> round(solve(file).objective)
23500.0
```
"""
function read_program(path::AbstractString)
    text = read(path, String)
    try
        content = JSON.parse(text)
        require(get(content, "format", nothing) == FILE_FORMAT, "it is not a program file")
        require(
            content["version"] in FILE_VERSIONS,
            "it has version $(repr(content["version"])), and this package reads $FILE_VERSIONS",
        )
        arrays = Packed(name => numbers(name, values) for (name, values) in content["arrays"])
        program, parent = unpack(arrays), positions(numbers("parent", content["parent"]))
        validate(program)
        variables = Dict{String, Variable}(
            name => Variable(stored)
            for (name, stored) in content["variables"]
        )
        count = length(program.leader.profit)
        require(
            length(parent) == count &&
                all(in(1:count), parent) &&
                all(variable -> all(in(0:count), variable.columns), values(variables)),
            "its labels name a column that does not exist",
        )
        return ProgramFile(program, content["owner"], variables, parent)
    catch exception
        exception isa InvalidProgram && throw(InvalidProgram("$path: $(exception.message)"))
        exception isa InterruptException && rethrow()
        cause = first(split(sprint(showerror, exception), '\n'))
        throw(InvalidProgram("$path: it is damaged, or not a program file ($cause)"))
    end
end

"JSON has no infinity, so `null` is no bound in an array of bounds, and unknown elsewhere."
function numbers(name::AbstractString, values)
    absent = endswith(name, "lower") ? -Inf : endswith(name, "upper") ? Inf : NaN
    return Float64[something(value, absent) for value in values]
end

function Variable(content::AbstractDict)
    labels = Vector{String}[Vector{String}(along) for along in content["labels"]]
    columns = reshape(
        positions(numbers("columns", content["columns"])),
        reverse(length.(labels))...,
    )
    return Variable(Symbol.(content["dimensions"]), labels, columns)
end

"The answer to a [`ProgramFile`](@ref)."
struct FileResult <: Result
    solution::Solution
    file::ProgramFile
end

function solve(file::ProgramFile; risk::Risk = file.program.risk, options...)
    return FileResult(solve(with(file.program; risk); options...), file)
end

"""
    records(result, name) -> Vector{NamedTuple}

A row for each entry of the variable `name` of a solved program file: its labels, its `value` and,
for a quantity that is sold, its `price`. Any package that takes a Tables.jl table takes the rows.

# Examples
```jldoctest
julia> file = read_program(pkgdir(PriceMakers, "examples", "hydro.json"));

julia> [(round(row.value), row.price) for row in records(solve(file), "sold_energy")]
2-element Vector{Tuple{Float64, Float64}}:
 (20.0, 1000.0)
 (70.0, 50.0)
```
"""
function records(result::FileResult, name::AbstractString)
    (; program, variables, parent) = result.file
    haskey(variables, name) ||
        throw(ArgumentError("no variable is named $(repr(name)): $(variable_names(result.file))"))
    totals, prices = zeros(length(parent)), fill(NaN, length(parent))
    foreach((column, value) -> totals[column] += value, parent, result.values)
    foreach((block, own) -> prices[block.columns] = own, program.blocks, result.prices)
    (; dimensions, labels, columns) = variables[name]
    present = [at for at in CartesianIndices(columns) if columns[at] > 0]
    is_sold = any(at -> !isnan(prices[columns[at]]), present)
    return map(present) do at
        place = (; zip(dimensions, getindex.(labels, reverse(Tuple(at))))...)
        row = (; place..., value = totals[columns[at]])
        return is_sold ? (; row..., price = prices[columns[at]]) : row
    end
end
