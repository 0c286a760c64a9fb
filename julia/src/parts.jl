# Find the parts of a model that share no row, such as scenarios that have no first stage.

"With fewer columns than this, a part is not worth a thread or an LP of its own."
const BUNDLE_COLUMNS = 2000

"The `(rows, columns)` of each part of a matrix that shares no column with another."
function connected_parts(matrix::Sparse)
    height, width = size(matrix)
    root = collect(1:(height + width))
    function find(node)
        while root[node] != node
            node = root[node] = root[root[node]]
        end
        return node
    end
    for column in 1:width, (row, _) in entries(matrix, column)
        root[find(height + column)] = find(row)
    end
    roots = map(find, eachindex(root))
    parts = Dict(part => (Int[], Int[]) for part in unique(roots))
    for (node, part) in enumerate(roots)
        node <= height ? push!(parts[part][1], node) : push!(parts[part][2], node - height)
    end
    return [parts[part] for part in unique(roots)]
end

"The `(rows, columns)` of bundles of the leader's connected parts, whatever the count of threads."
function bundles(leader::Leader)
    found = [(Int[], Int[])]
    for part in connected_parts(leader.matrix)
        length(found[end][2]) < BUNDLE_COLUMNS || push!(found, (Int[], Int[]))
        foreach(append!, found[end], part)
    end
    # Rows that hold no column stay with some that do.
    length(found) > 1 && isempty(found[end][2]) && append!(found[end - 1][1], pop!(found)[1])
    return [sort!.(bundle) for bundle in found]
end

"The leader with only these `rows` and `columns`."
function restricted(leader::Leader, rows::Vector{Int}, columns::Vector{Int})
    return Leader(;
        profit = leader.profit[columns],
        lower = leader.lower[columns],
        upper = leader.upper[columns],
        integer = leader.integer[columns],
        scenario = leader.scenario[columns],
        matrix = leader.matrix[rows, columns],
        row_lower = leader.row_lower[rows],
        row_upper = leader.row_upper[rows],
    )
end
