# Paper F: LinDistFlow on a radial feeder. Voltages are squared, and unit 1 is the substation.

"The incidence matrix A, the matrix E that puts units at nodes, and the root."
function feeder_network(system)
    nodes = length(system.reactive_load)
    incidence = placement(system.sending, nodes) - placement(system.receiving, nodes)
    return (; incidence, units = placement(
        system.unit_node,
        nodes,
    ), root = system.unit_node[1])
end

"What the units and lines leave at each node, and the unexplained voltage drop along each line."
function feeder_residuals(system, generation, flow, reactive_flow, voltage)
    (; incidence, units) = feeder_network(system)
    active = times(units, generation) .- times(incidence, flow)
    reactive = times(units * diagonal(system.tan_phi), generation) .-
        times(incidence, reactive_flow)
    drop = system.resistance .* flow .+ system.reactance .* reactive_flow
    return (; active, reactive, drop = times(incidence', voltage) .- drop)
end

"The nominal state, and equations (1b) to (1d)."
function add_feeder_state(model, system, load)
    nodes, lines = length(load), length(system.sending)
    root = feeder_network(system).root
    set_tolerance!(model, 1.0e-9)
    generation, reactive = variables(model, length(system.cost)), variables(model, 1)
    flow, reactive_flow = variables(model, lines), variables(model, lines)
    voltage = variables(model, nodes)

    left = feeder_residuals(system, generation, flow, reactive_flow, voltage)
    substation = times(placement([root], nodes), reactive)
    @constraint(model, [n = 1:nodes], left.active[n] == load[n])
    @constraint(
        model,
        [n = 1:nodes],
        left.reactive[n] + substation[n] == system.reactive_load[n],
    )
    @constraint(model, [l = 1:lines], left.drop[l] == 0)
    @constraint(model, voltage[root] == system.root_voltage)
    return (; generation, reactive, flow, reactive_flow, voltage)
end

"How far each finite limit gives way: nothing, unless the problem is `elastic`."
slacks(model, elastic, limit) = variables_where(
    model,
    elastic .& isfinite.(limit);
    low = 0.0,
)

"Keep `x` inside its limits by `margin`. Returns the total by which the limits give way."
function add_feeder_limits(model, elastic, low, x, high, margin)
    below, above = slacks(model, elastic, low), slacks(model, elastic, high)
    between(model, low, x .+ below, Inf; margin)
    between(model, -Inf, x .- above, high; margin)
    return total(below) + total(above)
end

"Solve a model that holds `state`, and return what `feeder_dispatch` does."
function solve_feeder!(model, state)
    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model),
        generation = primal(state.generation),
        reactive = primal(state.reactive),
        flow = primal(state.flow),
        reactive_flow = primal(state.reactive_flow),
        voltage = primal(state.voltage),
    )
end

"""
    feeder_dispatch(problem; optimizer, time_limit)

The deterministic OPF (1). If it is `elastic`, the least total by which its limits must give way.
"""
function feeder_dispatch(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    (; system, elastic) = problem
    model = new_model(optimizer, time_limit)
    state = add_feeder_state(model, system, problem.load)
    (; generation, reactive, flow, reactive_flow, voltage) = state

    overload = slacks(model, elastic, system.flow_max)
    for l in findall(isfinite, system.flow_max)
        norm_at_most(model, [flow[l], reactive_flow[l]], system.flow_max[l] + overload[l])
    end
    excess = add_feeder_limits(
        model,
        elastic,
        system.generation_min,
        generation,
        system.generation_max,
        0.0,
    ) +
        add_feeder_limits(
            model,
            elastic,
            system.reactive_min,
            reactive,
            system.reactive_max,
            0.0,
        ) +
        add_feeder_limits(
            model,
            elastic,
            system.voltage_min,
            voltage,
            system.voltage_max,
            0.0,
        ) +
        total(overload)
    for (k, l) in enumerate(problem.pinned)
        @constraint(model, flow[l] == problem.pinned_flow[k])
    end

    # (1a)
    objective = elastic ? excess : inner(system.cost, generation)
    @objective(model, Min, objective)
    return solve_feeder!(model, state)
end

"The responses of generation, flows and voltages per unit of each noise."
function add_feeder_responses(model, problem)
    (; system, perturbed) = problem
    nodes, lines, noises = length(problem.load), length(system.sending), length(perturbed)
    root = feeder_network(system).root
    generation = variables_where(model, problem.free)
    flow, reactive_flow = variables(model, lines, noises), variables(model, lines, noises)
    voltage = variables_where(model, [n != root for n in 1:nodes, _ in 1:noises])

    # The network's equations hold for each noise, at every node but the root.
    left = feeder_residuals(system, generation, flow, reactive_flow, voltage)
    @constraint(
        model,
        [l = 1:lines, k = 1:noises],
        left.active[system.receiving[l], k] == 0,
    )
    @constraint(
        model,
        [l = 1:lines, k = 1:noises],
        left.reactive[system.receiving[l], k] == 0,
    )
    @constraint(model, [l = 1:lines, k = 1:noises], left.drop[l, k] == 0)
    # (2b): the units below a line, and those above it, each answer its whole noise.
    @constraint(model, [k = 1:noises], flow[perturbed[k], k] == 1)
    @constraint(model, [k = 1:noises], inner(problem.above[:, k], generation[:, k]) == 1)
    return (; generation, flow, reactive_flow, voltage)
end

"A bound on the standard deviation of each row of `response` that is `needed`, and otherwise 0."
function feeder_std(model, problem, response, needed)
    return row_norms(model, response .* row(problem.noise_std), needed).bound
end

"A chance constraint of (5c) to (5f). Returns the total by which its limits give way."
function add_feeder_chance(model, problem, low, x, high, response, z)
    std = feeder_std(model, problem, response, isfinite.(low) .| isfinite.(high))
    return add_feeder_limits(model, problem.elastic, low, x, high, z .* std)
end

"Whether all DERs have one power factor. A line's polygon then needs only one cone."
one_power_factor(system) = all(system.tan_phi[2:end] .== system.tan_phi[end])

"(5g), on each side of the polygon (4). Returns the total by which the lines' limits give way."
function add_feeder_polygon(model, problem, state, response, flow_std)
    (; flow_max, tan_phi) = problem.system
    rated = isfinite.(flow_max)
    overload = slacks(model, problem.elastic, flow_max)
    for c in axes(problem.normals, 1)
        a, b = problem.normals[c, 1], problem.normals[c, 2]
        if one_power_factor(problem.system)
            std = abs(a + b * tan_phi[end]) .* flow_std
        else
            std = feeder_std(
                model,
                problem,
                a .* response.flow .+ b .* response.reactive_flow,
                rated,
            )
        end
        mean = a .* state.flow .+ b .* state.reactive_flow
        margin = problem.flow_factor .* std .- overload
        between(
            model,
            -problem.apothem .* flow_max,
            mean,
            problem.apothem .* flow_max;
            margin,
        )
    end
    return total(overload)
end

"The expected cost (5a), with the penalties on the flows of (6) and (7) and on the cost of (9)."
function add_feeder_cost(model, problem, state, response, flow_std)
    (; system, flow_penalty) = problem
    penalised = flow_penalty .> 0
    over = variables_where(model, penalised; low = 0.0)
    for l in findall(penalised)
        @constraint(model, over[l] >= flow_std[l] - problem.flow_target[l])
    end
    cost_response = times(row(system.cost), response.generation)
    cost_std = feeder_std(model, problem, cost_response, [problem.cost_std_weight > 0])
    risk = problem.cost_std_weight * cost_std[1] + inner(flow_penalty, over)
    return inner(system.cost, state.generation) + risk
end

"""
The value of `add_feeder_cost` at the solution. The solver's own objective is off by its tolerance
on each bound times that bound's penalty, and the penalties run to thousands.
"""
function feeder_cost_value(problem, state, response)
    cost, variance = problem.system.cost, problem.noise_std.^2
    cost_response = primal(times(row(cost), response.generation))
    cost_std = sqrt.((cost_response.^2) * variance)
    flow_std = sqrt.((primal(response.flow).^2) * variance)
    over = max.(flow_std .- problem.flow_target, 0.0)
    risk = problem.cost_std_weight * cost_std[1] + sum(problem.flow_penalty .* over)
    return sum(cost .* primal(state.generation)) + risk
end

"""
    feeder_policy(problem; optimizer, time_limit)

The chance-constrained OPF (5), with its variance-aware variants (6) and (7) and its CVaR variant
(9). If it is `elastic`, the least total by which its limits must give way.
"""
function feeder_policy(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    (; system, generation_factor, voltage_factor) = problem
    model = new_model(optimizer, time_limit)
    state = add_feeder_state(model, system, problem.load)
    response = add_feeder_responses(model, problem)
    reactive_response = times(row(problem.reactive_answer), response.generation)
    # The polygon and the penalty share each line's cone.
    rated = isfinite.(system.flow_max) .& one_power_factor(system)
    flow_std = feeder_std(
        model,
        problem,
        response.flow,
        rated .| (problem.flow_penalty .> 0),
    )

    excess = add_feeder_chance(
        model,
        problem,
        system.generation_min,
        state.generation,
        system.generation_max,
        response.generation,
        generation_factor,
    ) +
        add_feeder_chance(
            model,
            problem,
            system.reactive_min,
            state.reactive,
            system.reactive_max,
            reactive_response,
            generation_factor,
        ) +
        add_feeder_chance(
            model,
            problem,
            system.voltage_min,
            state.voltage,
            system.voltage_max,
            response.voltage,
            voltage_factor,
        ) +
        add_feeder_polygon(model, problem, state, response, flow_std)

    if problem.elastic
        @objective(model, Min, excess)
        solution = solve_feeder!(model, state)
        objective = solution.objective
    else
        cost = add_feeder_cost(model, problem, state, response, flow_std)
        @objective(model, Min, cost)
        solution = solve_feeder!(model, state)
        objective = feeder_cost_value(problem, state, response)
    end
    return merge(solution, (; objective, participation = primal(response.generation)))
end
