# Running a solver and reading its answer. Duals get their signs here, and nowhere else.

"The limits cannot all be met."
struct InfeasibleError <: Exception
    message::String
end

"The solver stopped without an answer."
struct SolveError <: Exception
    message::String
end

const SOLVED = (MOI.OPTIMAL, MOI.LOCALLY_SOLVED)
const NEARLY_SOLVED = (MOI.ALMOST_OPTIMAL, MOI.ALMOST_LOCALLY_SOLVED)
const NO_POINT = (
    MOI.INFEASIBLE,
    MOI.LOCALLY_INFEASIBLE,
    MOI.ALMOST_INFEASIBLE,
    MOI.INFEASIBLE_OR_UNBOUNDED,
)
const STALLED = (MOI.NUMERICAL_ERROR, MOI.SLOW_PROGRESS, MOI.ITERATION_LIMIT)

"A silent model. `time_limit` is in seconds, or `nothing`."
function new_model(optimizer, time_limit)
    model = JuMP.Model(optimizer)
    JuMP.set_silent(model)
    if time_limit !== nothing
        JuMP.set_time_limit_sec(model, Float64(time_limit))
    end
    return model
end

"Set options, if the model's solver is the one named."
function tune!(model, solver, options...)
    if JuMP.solver_name(model) == solver
        for (name, setting) in options
            JuMP.set_attribute(model, name, setting)
        end
    end
    return nothing
end

"Set Clarabel's tolerances on the gap and on feasibility."
function set_tolerance!(model, tolerance)
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        tune!(model, "Clarabel", name => tolerance)
    end
    return nothing
end

is_mixed_integer(model) = JuMP.num_constraints(model, JuMP.VariableRef, MOI.Integer) > 0

"Let the search for integers stop at this relative gap."
function set_gap!(model, gap)
    if JuMP.solver_name(model) == "HiGHS"
        JuMP.set_attribute(model, "mip_rel_gap", Float64(gap))
    elseif is_mixed_integer(model)
        JuMP.set_attribute(model, MOI.RelativeGapTolerance(), Float64(gap))
    end
    return nothing
end

"Solve a linear program afresh with these options, if HiGHS has left it undecided."
function rescue!(model, options...)
    undecided = JuMP.termination_status(model) == MOI.OTHER_ERROR
    if undecided && JuMP.solver_name(model) == "HiGHS" && !is_mixed_integer(model)
        MOI.Utilities.reset_optimizer(model)
        tune!(model, "HiGHS", options...)
        JuMP.optimize!(model)
    end
    return nothing
end

"Run the solver, and run it again in another way if it stalls."
function run_solver!(model)
    JuMP.optimize!(model)
    # The dual simplex can stall on nearly equal offers: try the primal one, then interior points.
    rescue!(model, "simplex_strategy" => 4)
    rescue!(model, "presolve" => "on", "solver" => "ipm")
    if JuMP.solver_name(model) == "Clarabel" && JuMP.termination_status(model) in STALLED
        # Directions without cost can stall Clarabel at a tight tolerance.
        MOI.Utilities.reset_optimizer(model)
        set_tolerance!(model, 1.0e-7)
        tune!(model, "Clarabel", "static_regularization_constant" => 1.0e-6)
        JuMP.optimize!(model)
    end
    return nothing
end

"Solve, and return the status as `status_of` does."
function solve!(model)
    run_solver!(model)
    return status_of(model)
end

"Return \"optimal\", \"inaccurate\" or \"time_limit\", or throw if there is no point to report."
function status_of(model)
    status = JuMP.termination_status(model)
    if status in SOLVED
        return "optimal"
    end
    # Ipopt has then converged as far as rounding allows, which is usual near the kink of a norm.
    if status in NEARLY_SOLVED ||
            JuMP.raw_status(model) == "Search_Direction_Becomes_Too_Small"
        return "inaccurate"
    end
    if status in NO_POINT
        throw(InfeasibleError("The limits cannot all be met."))
    end
    if status == MOI.TIME_LIMIT && is_mixed_integer(model) && has_point(model)
        return "time_limit"
    end
    throw(SolveError("$(JuMP.solver_name(model)) stopped without an answer ($(status))."))
end

has_point(model) = JuMP.primal_status(model) == MOI.FEASIBLE_POINT

"The solver's lower bound on the objective."
function best_bound(model)
    return is_mixed_integer(model) ?
        JuMP.objective_bound(model) :
        JuMP.objective_value(model)
end

"The values of an array of variables or expressions."
primal(x) = Float64[JuMP.value(member) for member in x]

# In a minimisation, JuMP's dual of a scalar constraint is the objective's derivative with respect
# to the right side: of any sign for ==, at least 0 for >=, and at most 0 for <=.

"The objective's derivative with respect to each constraint's right side."
marginals(constraints) = Float64[marginal(constraint) for constraint in constraints]

marginal(constraint) = constraint === nothing ? 0.0 : JuMP.dual(constraint)

"The non-negative multipliers of the lower limits of `between`."
lower_duals(limits) = Float64[max(marginal(pair[1]), 0.0) for pair in limits]

"The non-negative multipliers of the upper limits of `between`."
upper_duals(limits) = Float64[max(-marginal(pair[2]), 0.0) for pair in limits]

"Row i is the part u of the dual (λ, u) of cone i of `row_norms`, or 0 if it has no cone."
function cone_duals(cones, width)
    result = zeros(length(cones), width)
    for i in eachindex(cones)
        if cones[i] !== nothing
            result[i, :] = JuMP.dual(cones[i])[2:(width + 1)]
        end
    end
    return result
end
