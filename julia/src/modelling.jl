# Add the owner's units and the markets to a JuMP model. Every method is built from these pieces.

"What the leader earns in each scenario, as expressions; `shared` counts in all of them."
struct Earnings
    shared::AffExpr
    own::Vector{AffExpr}
end

Earnings(program::Program) = Earnings(AffExpr(0.0), AffExpr.(program.constant))

function Base.getindex(earnings::Earnings, scenario::Int)
    return scenario == FIRST_STAGE ? earnings.shared : earnings.own[scenario]
end

function Earnings(program::Program, y::Vector{VariableRef})
    earnings = Earnings(program)
    for (scenario, profit, variable) in zip(program.leader.scenario, program.leader.profit, y)
        profit == 0 || add_to_expression!(earnings[scenario], profit, variable)
    end
    return earnings
end

"Add `coefficients' * variables` to an expression, without its zeros."
function add_terms!(expression::AffExpr, coefficients, variables)
    for (coefficient, variable) in zip(coefficients, variables)
        coefficient == 0 || add_to_expression!(expression, coefficient, variable)
    end
    return expression
end

function weighted_sum(coefficients, variables)
    total = AffExpr(0.0)
    sizehint!(total.terms, length(variables))
    return add_terms!(total, coefficients, variables)
end

"`matrix * variables`, as an expression for each row."
function products(matrix::Sparse, variables::Vector{VariableRef})
    rows = [AffExpr(0.0) for _ in axes(matrix, 1)]
    for (column, variable) in enumerate(variables), (row, coefficient) in entries(matrix, column)
        coefficient == 0 || add_to_expression!(rows[row], coefficient, variable)
    end
    return rows
end

function add_variable!(model::Model, lower::Float64, upper::Float64)
    add!(set) = VariableRef(model, first(MOI.add_constrained_variable(backend(model), set)))
    above, below = MOI.GreaterThan(lower), MOI.LessThan(upper)
    isfinite(lower) && return (isfinite(upper) ? add!((above, below)) : add!(above))::VariableRef
    return (isfinite(upper) ? add!(below) : @variable(model))::VariableRef
end

function add_variables!(model::Model, lower::Vector{Float64}, upper::Vector{Float64})
    return VariableRef[add_variable!(model, least, most) for (least, most) in zip(lower, upper)]
end

add_binary!(model::Model) = @variable(model, lower_bound = 0, upper_bound = 1, integer = true)

function set_bounds!(variable::VariableRef, lower::Float64, upper::Float64)
    if isfinite(lower)
        set_lower_bound(variable, lower)
    elseif has_lower_bound(variable)
        delete_lower_bound(variable)
    end
    if isfinite(upper)
        set_upper_bound(variable, upper)
    elseif has_upper_bound(variable)
        delete_upper_bound(variable)
    end
    return
end

function bounds_of(variable::VariableRef)
    lower = has_lower_bound(variable) ? lower_bound(variable) : -Inf
    return lower, has_upper_bound(variable) ? upper_bound(variable) : Inf
end

hold!(variables, values) = foreach(set_bounds!, variables, values, values)

"A coefficient and its variable. Rows are many, and a list of these is cheaper than an `AffExpr`."
const Term = MOI.ScalarAffineTerm{Float64}

term(coefficient::Float64, variable::VariableRef) = Term(coefficient, index(variable))

function add_terms!(terms::Vector{Term}, coefficients, variables)
    for (coefficient, variable) in zip(coefficients, variables)
        coefficient == 0 || push!(terms, term(coefficient, variable))
    end
    return terms
end

function terms_of(coefficients, variables)
    return add_terms!(sizehint!(Term[], length(variables) + 1), coefficients, variables)
end

"""
`lower <= sum(terms) <= upper`. Returns the row, or `nothing` if neither limit is finite. The model
copies the terms, so the caller may use the vector again.
"""
function add_row!(model::Model, terms::Vector{Term}, lower::Float64, upper::Float64)
    function add!(set::S) where {S}
        row = MOI.add_constraint(backend(model), MOI.ScalarAffineFunction(terms, 0.0), set)
        typed = row::MOI.ConstraintIndex{MOI.ScalarAffineFunction{Float64}, S}
        return ConstraintRef(model, typed, ScalarShape())
    end
    if lower == upper
        add!(MOI.EqualTo(lower))
    elseif isfinite(lower) && isfinite(upper)
        add!(MOI.Interval(lower, upper))
    elseif isfinite(lower)
        add!(MOI.GreaterThan(lower))
    elseif isfinite(upper)
        add!(MOI.LessThan(upper))
    end
end

function add_row!(model::Model, activity::AffExpr, lower::Float64, upper::Float64)
    shift = constant(activity)
    return add_row!(model, moi_function(activity).terms, lower - shift, upper - shift)
end

"`lower <= matrix * variables <= upper`. Returns the rows."
function add_rows!(model::Model, matrix::Sparse, variables::Vector{VariableRef}, lower, upper)
    by_row, rows = transposed(matrix), ConstraintRef[]
    for at in axes(by_row, 2)
        terms = Term[term(entry, variables[column]) for (column, entry) in entries(by_row, at)]
        row = add_row!(model, terms, lower[at], upper[at])
        row === nothing || push!(rows, row)
    end
    return rows
end

"The leader's variables, with its rows. They are continuous until [`require_integers!`](@ref)."
function add_leader!(model::Model, leader::Leader)
    y = add_variables!(model, leader.lower, leader.upper)
    add_rows!(model, leader.matrix, y, leader.row_lower, leader.row_upper)
    return y
end

require_integers!(y, leader::Leader) = foreach(set_integer, y[leader.integer])

"A follower's variables and rows, when the leader sells it `sold`."
function add_follower!(model::Model, block::Block, sold::Vector{VariableRef})
    x = add_variables!(model, block.lower, block.upper)
    upper = ifelse.(block.equality, block.rhs, Inf)
    return x, add_rows!(model, [block.matrix block.coupling], [x; sold], block.rhs, upper)
end

"The leader with finite bounds on these columns, wherever its rows imply them."
function with_implied_bounds(leader::Leader, columns, session::Session)
    lower, upper = copy(leader.lower), copy(leader.upper)
    open = filter(column -> isinf(upper[column] - lower[column]), unique(columns))
    isempty(open) && return leader
    with_model(session) do model
        y = add_leader!(model, leader)
        for column in open, (sign, bounds) in ((-1.0, lower), (1.0, upper))
            isfinite(bounds[column]) && continue
            @objective(model, Max, sign * y[column])
            outcome = solve_lp!(model, session)
            outcome == :infeasible && throw(InfeasibleLeader())
            outcome == :optimal && (bounds[column] = value(y[column]))
        end
    end
    return with(leader; lower, upper = max.(lower, upper))
end

sold_columns(blocks) = Int[column for block in blocks for column in block.columns]
