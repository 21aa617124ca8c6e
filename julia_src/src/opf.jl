# The DC optimal power flow, and the thesis's policy (2.20) on a grid.

"The variables, constraints and cost of a DC-OPF."
function add_dispatch(model, problem)
    (; incidence, susceptance, shift, load, segment_generator) = problem
    lines, buses = size(incidence)
    units = length(problem.output_min)
    set_tolerance!(model, 1.0e-9)
    tune!(model, "Clarabel", "static_regularization_constant" => 1.0e-7)

    output = variables(model, units; low = problem.output_min, high = problem.output_max)
    angle = variables(model, buses)
    flow = variables(model, lines)

    injection = times(problem.generator_incidence, output) .- times(incidence', flow)
    balance = @constraint(model, [n = 1:buses], injection[n] == load[n])

    # Dividing by the root balances each row: susceptances span six orders of magnitude.
    weight = [1 / sqrt(max(abs(b), 1.0)) for b in susceptance]
    difference = times(incidence, angle)
    @constraint(
        model,
        [l = 1:lines],
        weight[l] * flow[l] == weight[l] * susceptance[l] * (difference[l] - shift[l]),
    )
    for n in problem.references
        @constraint(model, angle[n] == 0)
    end

    flow_limits = between(model, problem.flow_min, flow, problem.flow_max)
    angle_limits = between(model, problem.angle_min, difference, problem.angle_max)
    between(model, problem.link_min, times(problem.link, output), problem.link_max)

    # A piecewise-linear cost lies above each of its segments.
    curve = variables_where(model, flags(units, segment_generator))
    for (k, g) in enumerate(segment_generator)
        @constraint(
            model,
            curve[g] >= problem.segment_slope[k] * output[g] + problem.segment_intercept[k],
        )
    end
    cost = inner(problem.linear_cost, output) +
        squares(problem.quadratic_cost, output) +
        total(curve)
    return (; output, angle, flow, balance, flow_limits, angle_limits, cost)
end

"Solve a model that holds `dispatch`, and return what `dc_opf` does."
function solve_dispatch!(model, dispatch)
    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model),
        output = primal(dispatch.output),
        angle = primal(dispatch.angle),
        flow = primal(dispatch.flow),
        price = marginals(dispatch.balance),
        flow_price = upper_duals(dispatch.flow_limits) - lower_duals(dispatch.flow_limits),
        angle_price = upper_duals(dispatch.angle_limits) -
            lower_duals(dispatch.angle_limits),
    )
end

"""
    dc_opf(problem; optimizer, time_limit)

The cheapest dispatch of a DC network, with nodal prices.
"""
function dc_opf(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    model = new_model(optimizer, time_limit)
    dispatch = add_dispatch(model, problem)
    @objective(model, Min, dispatch.cost)
    return solve_dispatch!(model, dispatch)
end

"""
    grid_policy(problem; optimizer, time_limit)

The chance-constrained, variance-aware policy (2.20): a DC-OPF whose flexible generators answer
uncorrelated errors of variance 1.
"""
function grid_policy(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    (; flexible, island_error, penalty) = problem
    z, states = problem.safety_factor, length(penalty)
    islands, errors = size(island_error)
    model = new_model(optimizer, time_limit)
    dispatch = add_dispatch(model, problem.dispatch)

    # Each island's generators answer its whole error.
    response = variables(model, length(flexible), errors)
    answered = times(problem.island_members, response)
    recourse = @constraint(
        model,
        [i = 1:islands, k = 1:errors],
        answered[i, k] == island_error[i, k],
    )

    # Outputs keep z standard deviations from their limits.
    low, high = problem.dispatch.output_min[flexible], problem.dispatch.output_max[flexible]
    output_std = row_norms(model, response, isfinite.(low) .| isfinite.(high))
    between(model, low, dispatch.output[flexible], high; margin = z .* output_std.bound)

    # So do the watched states. The last column is the part that no generator can answer.
    deviation = expressions((states, errors + 1))
    deviation[:, 1:errors] = times(problem.state_response, response) .- problem.state_error
    for m in 1:states
        JuMP.add_to_expression!(deviation[m, errors + 1], problem.state_residual[m])
    end
    state_std = row_norms(model, deviation, fill(true, states))
    state = times(problem.state, dispatch.angle)
    state_limits = between(
        model,
        problem.state_min,
        state,
        problem.state_max;
        margin = z .* state_std.bound,
    )

    recourse_cost = squares(problem.dispatch.quadratic_cost[flexible], response)
    @objective(model, Min, dispatch.cost + recourse_cost + inner(penalty, state_std.bound))

    solution = solve_dispatch!(model, dispatch)
    cone_price = cone_duals(state_std.cones, errors + 1)
    policy = (;
        response = primal(response),
        recourse_price = marginals(recourse),
        state_price = upper_duals(state_limits) - lower_duals(state_limits),
        deviation_price = cone_price[:, 1:errors],
        residual_price = cone_price[:, errors + 1],
    )
    return merge(solution, policy)
end
