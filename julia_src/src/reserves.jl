# Paper B: the reserve, day-ahead and real-time markets, and the stochastic dispatch.
# A matrix has one row for each hour or scenario.

"The sum at each bus of what stands at the buses `bus`."
at_buses(grid, bus, x) = times_rows(placement(bus, grid.buses), x)

"Angles, nodal balances and line limits: (2b) and (2e), or (3b) and (3d)."
function add_transmission(model, grid, supply, demand)
    periods, buses = size(supply)
    angle = variables_where(model, [n > 1 for _ in 1:periods, n in 1:buses])
    incidence = placement(grid.sending, buses) - placement(grid.receiving, buses)
    flow = times_rows(incidence', angle) .* row(grid.susceptance)
    sent = times_rows(incidence, flow)
    balance = @constraint(
        model,
        [t = 1:periods, n = 1:buses],
        supply[t, n] - sent[t, n] == demand[t, n],
    )
    limits = between(model, row(-grid.capacity), flow, row(grid.capacity))
    return (; angle, flow, balance, limits)
end

"The awards of reserve with their cost (1a), and (1c) and (1d)."
function add_reserves(model, units)
    n = length(units.bus)
    up = variables(model, n; low = 0.0, high = units.up_max)
    down = variables(model, n; low = 0.0, high = units.down_max)
    @constraint(model, [i = 1:n], up[i] + down[i] <= units.capacity[i])
    return (; up, down, cost = inner(units.up_cost, up) + inner(units.down_cost, down))
end

"Reserves and one hour's day-ahead schedule with their cost: (1c), (1d) and (2b) to (2e)."
function add_first_stage(model, market)
    (; grid, units) = market
    n = length(units.bus)
    reserves = add_reserves(model, units)
    (; up, down) = reserves
    output = variables(model, n)
    wind = variables(model, length(market.farm_bus); low = 0.0, high = market.wind_offer)
    # (2c)
    @constraint(model, [i = 1:n], output[i] >= down[i])
    @constraint(model, [i = 1:n], output[i] + up[i] <= units.capacity[i])
    supply = at_buses(grid, units.bus, row(output)) .+
        at_buses(grid, market.farm_bus, row(wind))
    network = add_transmission(model, grid, supply, row(market.demand))
    return (; up, down, output, wind, network, cost = reserves.cost +
        inner(units.cost, output))
end

"""
Balancing of the schedule `plan` for each row of `wind`: (3b) to (3f), and the costs (3a). The
balance holds total quantities, so it is the paper's (3b) plus (2b).
"""
function add_balancing(model, market, wind, plan)
    (; grid, units) = market
    scenarios, farms = size(wind)
    n = length(units.bus)
    deployment = variables(model, scenarios, n)
    # (3c), (3e), (3f)
    @constraint(model, [s = 1:scenarios, i = 1:n], deployment[s, i] <= plan.up[i])
    @constraint(model, [s = 1:scenarios, i = 1:n], deployment[s, i] >= -plan.down[i])
    spill = variables(model, scenarios, farms; low = 0.0, high = wind)
    shed = variables(model, scenarios, grid.buses; low = 0.0, high = row(market.demand))

    generated = at_buses(grid, units.bus, row(plan.output) .+ deployment)
    supply = generated .+ at_buses(grid, market.farm_bus, wind .- spill) .+ shed
    network = add_transmission(
        model,
        grid,
        supply,
        repeat(row(market.demand), scenarios, 1),
    )
    costs = JuMP.AffExpr[
        inner(units.cost, deployment[s, :]) + market.voll * total(shed[s, :])
        for s in 1:scenarios
    ]
    return (; deployment, spill, shed, network, costs)
end

"The values of both stages, as the stochastic and the bilevel problem report them."
function two_stage_values(ahead, later)
    return (;
        up = primal(ahead.up),
        down = primal(ahead.down),
        output = primal(ahead.output),
        wind = primal(ahead.wind),
        angle = vec(primal(ahead.network.angle)),
        deployment = primal(later.deployment),
        spill = primal(later.spill),
        shed = primal(later.shed),
        real_time_angle = primal(later.network.angle),
    )
end

"""
    reserve_market(problem; optimizer, time_limit)

The reserve market (1): buy each zone's requirements at the least cost.
"""
function reserve_market(problem; optimizer = HiGHS.Optimizer, time_limit = nothing)
    (; units, up_required, down_required) = problem
    zones = length(up_required)
    model = new_model(optimizer, time_limit)
    tune!(model, "HiGHS", "presolve" => "off")
    reserves = add_reserves(model, units)

    # (1b)
    members = placement(units.zone, zones)
    bought_up, bought_down = times(members, reserves.up), times(members, reserves.down)
    @constraint(model, [z = 1:zones], bought_up[z] == up_required[z])
    @constraint(model, [z = 1:zones], bought_down[z] == down_required[z])
    @objective(model, Min, reserves.cost)

    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model),
        up = primal(reserves.up),
        down = primal(reserves.down),
    )
end

"Unit commitment and ramping (9), with the cost of starting units."
function add_commitment(model, problem, output)
    (; min_output, ramp_up, ramp_down, startup_cost) = problem.commitment
    (; initial_output, initially_on) = problem.commitment
    hours, n = size(output)
    on, start = binaries(model, hours, n), variables(model, hours, n; low = 0.0)
    for t in 1:hours, i in 1:n
        was_on = t == 1 ? initially_on[i] : on[t - 1, i]
        before = t == 1 ? initial_output[i] : output[t - 1, i]
        # (9a)
        @constraint(model, output[t, i] >= min_output[i] * on[t, i])
        @constraint(model, output[t, i] <= problem.units.capacity[i] * on[t, i])
        # (9b), (9c)
        @constraint(model, start[t, i] >= on[t, i] - was_on)
        # (9d) to (9g)
        limit_pair(model, -ramp_down[i], output[t, i] - before, ramp_up[i], 0.0)
    end
    return (; on, cost = total(times_rows(row(startup_cost), start)))
end

"""
    day_ahead_market(problem; optimizer, time_limit)

The day-ahead market (2), and with `commit` its unit commitment (9). The prices are then those of
the linear program that is left once the commitment is fixed.
"""
function day_ahead_market(problem; optimizer = HiGHS.Optimizer, time_limit = nothing)
    (; grid, units, up, down) = problem
    hours, n = size(up)
    model = new_model(optimizer, time_limit)

    # (2c) and (2d). Rounding in the awards must not make the limits cross.
    output = variables(
        model,
        hours,
        n;
        low = down,
        high = max.(row(units.capacity) .- up, down),
    )
    wind = variables(
        model,
        hours,
        length(problem.farm_bus);
        low = 0.0,
        high = problem.wind_offer,
    )
    supply = at_buses(grid, units.bus, output) .+ at_buses(grid, problem.farm_bus, wind)
    network = add_transmission(model, grid, supply, problem.demand)
    # (2a)
    cost = total(times_rows(row(units.cost), output)) +
        total(times_rows(row(problem.wind_cost), wind))

    if problem.commit
        commitment = add_commitment(model, problem, output)
        @objective(model, Min, cost + commitment.cost)
        set_gap!(model, problem.gap)
        status = solve!(model)
        bound, on = best_bound(model), round.(primal(commitment.on))
        for i in eachindex(on)
            JuMP.unset_integer(commitment.on[i])
            JuMP.fix(commitment.on[i], on[i]; force = true)
        end
        JuMP.unset_time_limit_sec(model)
        solve!(model)
    else
        tune!(model, "HiGHS", "presolve" => "off")
        @objective(model, Min, cost)
        status = solve!(model)
        bound, on = best_bound(model), ones(hours, n)
    end

    return (;
        status,
        objective = JuMP.objective_value(model),
        output = primal(output),
        wind = primal(wind),
        angle = primal(network.angle),
        on,
        price = marginals(network.balance),
        line_price = lower_duals(network.limits) + upper_duals(network.limits),
        bound,
    )
end

"""
    real_time_market(problem; optimizer, time_limit)

The real-time market (3) in every scenario, which is also the Benders subproblem (6). The
scenarios share no variable, so one program with the sum of their costs solves them all.
"""
function real_time_market(problem; optimizer = HiGHS.Optimizer, time_limit = nothing)
    model = new_model(optimizer, time_limit)
    balancing = add_balancing(model, problem.market, problem.market.wind, problem.schedule)
    @objective(model, Min, total(balancing.costs))

    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model),
        deployment = primal(balancing.deployment),
        spill = primal(balancing.spill),
        shed = primal(balancing.shed),
        angle = primal(balancing.network.angle),
        price = marginals(balancing.network.balance),
    )
end

"""
    stochastic_dispatch(problem; optimizer, time_limit)

The stochastic dispatch (4): reserves, the day-ahead schedule and all balancing, chosen together.
"""
function stochastic_dispatch(problem; optimizer = HiGHS.Optimizer, time_limit = nothing)
    market = problem.market
    model = new_model(optimizer, time_limit)
    ahead = add_first_stage(model, market)
    later = add_balancing(model, market, market.wind, ahead)
    # (4a)
    @objective(model, Min, ahead.cost + inner(market.probability, later.costs))

    status = solve!(model)
    answer = (;
        status,
        objective = JuMP.objective_value(model),
        day_ahead_dual = vec(marginals(ahead.network.balance)),
        real_time_dual = marginals(later.network.balance),
    )
    return merge(answer, two_stage_values(ahead, later))
end
