# Paper B: the bilevel choice of reserve requirements. Merit orders stand for the complementarity
# conditions of the two markets below it.

"""
The merit orders of a set of markets. An offer is `opened` once its market's price has reached it,
and `filled` once the price has passed it.
"""
function add_ladder(model, ladder, relaxed)
    (; markets, market, lowest, highest) = ladder
    rungs = length(ladder.seller)
    opened, filled = binaries(model, rungs; relaxed), binaries(model, rungs; relaxed)
    price = variables(model, markets; low = lowest, high = highest)
    for r in 1:rungs
        @constraint(model, filled[r] <= opened[r])
        if r < rungs && market[r + 1] == market[r]
            @constraint(model, opened[r + 1] <= filled[r])
        end
    end
    members = placement(market, markets)
    climbed = times(members, ladder.rise_to .* opened)
    ahead = times(members, ladder.rise_from .* (1.0 .- filled))
    @constraint(model, [m = 1:markets], price[m] >= lowest + climbed[m])
    @constraint(model, [m = 1:markets], price[m] <= highest - ahead[m])
    return (; opened, filled, price)
end

"""
The merit order of one direction of reserve, and its prices. An `award` is what only this direction
can use, plus a `part` of the capacity `shared` by both, of which `used` is taken in all.
"""
function add_reserve_direction(model, ladder, relaxed, award, most, shared, part, used)
    n = length(award)
    own_max = max.(most .- shared, 0.0)
    own = variables(model, n; low = 0.0, high = own_max)
    @constraint(model, [i = 1:n], award[i] == own[i] + part[i])
    (; opened, filled, price) = add_ladder(model, ladder, relaxed)
    for (r, i) in enumerate(ladder.seller)
        @constraint(model, own[i] <= own_max[i] * opened[r])
        @constraint(model, own[i] >= own_max[i] * filled[r])
        @constraint(model, part[i] <= shared[i] * opened[r])
        @constraint(model, used[i] >= shared[i] * filled[r])
    end
    return price
end

"The optimality conditions (5d) of the reserve market."
function add_reserve_order(model, problem, ahead)
    (; reserve_order, relaxed) = problem
    (; up_max, down_max, capacity) = problem.market.units
    n = length(capacity)
    shared = max.(up_max .+ down_max .- capacity, 0.0)
    shared_up = variables(model, n; low = 0.0, high = shared)
    shared_down = variables(model, n; low = 0.0, high = shared)
    used = shared_up .+ shared_down
    @constraint(model, [i = 1:n], used[i] <= shared[i])

    up_price = add_reserve_direction(
        model,
        reserve_order.up,
        relaxed,
        ahead.up,
        up_max,
        shared,
        shared_up,
        used,
    )
    down_price = add_reserve_direction(
        model,
        reserve_order.down,
        relaxed,
        ahead.down,
        down_max,
        shared,
        shared_down,
        used,
    )

    # Shared capacity goes to the direction in which it earns more.
    (; opened, filled, price) = add_ladder(model, reserve_order.preference, relaxed)
    for (r, i) in enumerate(reserve_order.preference.seller)
        @constraint(model, shared_up[i] <= shared[i] * opened[r])
        @constraint(model, shared_down[i] <= shared[i] * (1 - filled[r]))
    end
    zones = length(price)
    @constraint(model, [z = 1:zones], price[z] == up_price[z] - down_price[z])
    return nothing
end

"The optimality conditions (5e) of the day-ahead market."
function add_energy_order(model, problem, ahead)
    (; market, energy_order, relaxed) = problem
    (; ladder, line, direction, shift, line_price_max) = energy_order
    (; opened, filled, price) = add_ladder(model, ladder, relaxed)

    # The sellers are the units, and then the farms.
    capacity = market.units.capacity
    offered = vcat(capacity, market.wind_offer)
    above = vcat(ahead.output .- ahead.down, 1.0 .* ahead.wind)
    below = vcat(capacity .- ahead.up .- ahead.output, market.wind_offer .- ahead.wind)
    for (r, i) in enumerate(ladder.seller)
        @constraint(model, above[i] <= offered[i] * opened[r])
        @constraint(model, below[i] <= offered[i] * (1 - filled[r]))
    end

    # A line's limit has a price only while it binds.
    binds = binaries(model, length(line); relaxed)
    multiplier = variables(model, length(line); low = 0.0)
    for (c, l) in enumerate(line)
        flow, limit = ahead.network.flow[1, l], market.grid.capacity[l]
        @constraint(model, multiplier[c] <= line_price_max * binds[c])
        @constraint(model, direction[c] * flow >= limit * (2 * binds[c] - 1))
    end
    system_price, congestion = variable(model), times(shift', multiplier)
    @constraint(model, [a = 1:(ladder.markets)], price[a] == system_price - congestion[a])

    # While nothing binds, all areas share one merit order.
    binding = total(binds)
    for (cheaper, dearer) in zip(energy_order.cheaper, energy_order.dearer)
        @constraint(model, opened[dearer] <= filled[cheaper] + binding)
    end
    return nothing
end

"The Benders cuts (7b) on each scenario's balancing cost."
function add_cuts(model, cuts, ahead, balancing_cost)
    groups = size(cuts.up, 1)
    change = times(cuts.up, ahead.up) .+
        times(cuts.down, ahead.down) .+
        times(cuts.wind, ahead.wind) .+
        times(cuts.angle, vec(ahead.network.angle))
    slope = variables(model, groups)
    @constraint(model, [g = 1:groups], slope[g] == change[g])
    for (c, s) in enumerate(cuts.scenario)
        @constraint(model, balancing_cost[s] >= cuts.level[c] + slope[cuts.slopes[c]])
    end
    return nothing
end

"""
    bilevel_requirements(problem; optimizer, time_limit)

The bilevel problem (5) as a mixed-integer program. Scenarios outside `explicit` are replaced by
cuts, so that with none it is the Benders master problem (7). `cutoff` is not used.
"""
function bilevel_requirements(problem; optimizer = HiGHS.Optimizer, time_limit = nothing)
    (; market, explicit) = problem
    model = new_model(optimizer, time_limit)
    ahead = add_first_stage(model, market)
    add_reserve_order(model, problem, ahead)
    add_energy_order(model, problem, ahead)

    balancing_cost = variables(model, length(market.probability))
    later = add_balancing(model, market, market.wind[explicit, :], ahead)
    for (e, s) in enumerate(explicit)
        @constraint(model, balancing_cost[s] == later.costs[e])
    end
    add_cuts(model, problem.cuts, ahead, balancing_cost)
    # (5a), (7a)
    @objective(model, Min, ahead.cost + inner(market.probability, balancing_cost))

    set_gap!(model, problem.gap)
    # A binary's error is multiplied by the bound on prices, and must not outweigh a tie-break.
    tune!(model, "HiGHS", "mip_feasibility_tolerance" => 1.0e-9)
    run_solver!(model)
    out_of_time = JuMP.termination_status(model) == MOI.TIME_LIMIT
    if out_of_time && !(is_mixed_integer(model) && has_point(model))
        # The relaxation still gives a bound, and requirements to try.
        JuMP.relax_integrality(model)
        JuMP.unset_time_limit_sec(model)
        run_solver!(model)
    end
    status = status_of(model)
    answer = (;
        status = out_of_time ? "time_limit" : status,
        objective = JuMP.objective_value(model),
        balancing_cost = primal(balancing_cost),
        bound = best_bound(model),
    )
    return merge(answer, two_stage_values(ahead, later))
end
