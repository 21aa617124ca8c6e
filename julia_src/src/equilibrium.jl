# Paper C: market equilibrium under private forecasts.

"""
    market_clearing(problem; optimizer, time_limit)

The equivalent problem (A.1). With equal weights it is the centralised market (1).
"""
function market_clearing(problem; optimizer = Clarabel.Optimizer, time_limit = nothing)
    (; wind, producer_weight, consumer_weight, cost, utility_intercept, utility_slope) = problem
    scenarios = length(wind)
    model = new_model(optimizer, time_limit)
    set_tolerance!(model, 1.0e-11)

    # Prices are never negative, so supply ≥ 0 holds anyway; stating it costs digits at price 0.
    supply = variable(model; high = problem.max_supply)
    demand = variable(model; low = 0.0, high = problem.max_demand)
    most_supply, most_demand = problem.max_supply_adjustment, problem.max_demand_adjustment
    more_supply = variables(model, scenarios; low = -most_supply, high = most_supply)
    more_demand = variables(model, scenarios; low = -most_demand, high = most_demand)

    balance = @constraint(
        model,
        [s = 1:scenarios],
        supply + more_supply[s] + wind[s] - demand - more_demand[s] >= 0,
    )

    # c(x) = αx²/2 and u(x) = γx − βx²/2, each under its own agent's belief.
    expected_cost = cost / 2 * (supply^2 + squares(producer_weight, more_supply))
    expected_utility = utility_intercept * (demand + inner(consumer_weight, more_demand)) -
        utility_slope / 2 * (demand^2 + squares(consumer_weight, more_demand))
    @objective(model, Min, expected_cost - expected_utility)

    status = solve!(model)
    return (;
        status,
        objective = JuMP.objective_value(model),
        supply = JuMP.value(supply),
        demand = JuMP.value(demand),
        supply_adjustment = primal(more_supply),
        demand_adjustment = primal(more_demand),
        prices = marginals(balance),
    )
end
