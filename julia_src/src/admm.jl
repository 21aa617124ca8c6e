# Paper D: one zone's program inside consensus ADMM, and the adversary's reconstruction.

"""
A zone's network on the given variables, with `gap == consensus − angles[shared]`. Keeping the gap
as a variable spares the objective a constant that can be far larger than the rest.
"""
function add_zone(model, zone, output, angles, load, consensus)
    buses, ties = length(load), length(zone.shared)
    injection = times(zone.supply, output) .- times(zone.laplacian, angles)
    balance = @constraint(model, [n = 1:buses], injection[n] == load[n])
    between(model, zone.output_min, output, zone.output_max)
    between(model, zone.line_min, times(zone.line_matrix, angles), zone.line_max)
    for n in zone.references
        @constraint(model, angles[n] == 0)
    end
    gap = variables(model, ties)
    agreement = @constraint(
        model,
        [j = 1:ties],
        gap[j] + angles[zone.shared[j]] == consensus[j],
    )
    return (; gap, balance, agreement)
end

"The cost of generation, plus the augmented Lagrangian's pull towards the consensus."
function zone_objective(zone, output, gap, multiplier, penalty)
    cost = inner(zone.linear_cost, output) + squares(zone.quadratic_cost, output)
    return cost + inner(multiplier, gap) + penalty / 2 * quadratic(zone.metric, gap)
end

"""
    admm_zone_session(problem; optimizer, time_limit)

Build a zone's program once. The result solves any problem that differs from `problem` only in
`consensus`, `multiplier`, `penalty` and `load`, by replacing the objective and right sides.
"""
function admm_zone_session(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    model = new_model(optimizer, time_limit)
    output = variables(model, length(problem.linear_cost))
    angles = variables(model, size(problem.laplacian, 2))
    zone = add_zone(model, problem, output, angles, problem.load, problem.consensus)

    function solve_again(now)
        set_tolerance!(model, 1.0e-9)
        foreach(JuMP.set_normalized_rhs, zone.balance, now.load)
        foreach(JuMP.set_normalized_rhs, zone.agreement, now.consensus)
        @objective(
            model,
            Min,
            zone_objective(problem, output, zone.gap, now.multiplier, now.penalty),
        )
        status = solve!(model)
        return (;
            status,
            objective = JuMP.objective_value(model),
            output = primal(output),
            angles = primal(angles),
            prices = marginals(zone.balance),
        )
    end
    return solve_again
end

"""
    admm_zone(problem; optimizer, time_limit)

One zone's answer to the coordination signals.
"""
function admm_zone(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    solve = admm_zone_session(problem; optimizer, time_limit)
    return solve(problem)
end

"""
    admm_reconstruction(problem; optimizer, time_limit)

The adversary's problem (5): the one load under which a copy of the zone's program for each
observed iteration comes nearest to the messages seen. The objective is (5a) divided by Υ.
"""
function admm_reconstruction(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    (; zone, unknown, consensus, multiplier, penalty, messages) = problem
    iterations = size(messages, 1)
    model = new_model(optimizer, time_limit)

    load = variable(model)
    output = variables(model, iterations, length(zone.linear_cost))
    angles = variables(model, iterations, size(zone.laplacian, 2))
    distance = variables(model, iterations)
    loads = [zone.load[n] + unknown[n] * load for n in eachindex(unknown)]

    own = zero(JuMP.QuadExpr)
    for t in 1:iterations
        twin = add_zone(model, zone, output[t, :], angles[t, :], loads, consensus[t, :])
        cost = zone_objective(zone, output[t, :], twin.gap, multiplier[t, :], penalty[t])
        JuMP.add_to_expression!(own, cost)
        norm_at_most(model, angles[t, zone.shared] .- messages[t, :], distance[t])
    end

    # (5a) over √Υ, which lies between the two terms' sizes, so that the solver resolves both.
    root = sqrt(problem.weight)
    @objective(model, Min, own / root + root * total(distance))

    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model) / root,
        load = JuMP.value(load),
        output = primal(output),
        angles = primal(angles),
    )
end
