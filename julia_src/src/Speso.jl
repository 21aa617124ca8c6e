"""
The optimization models of V. Dvorkin, *Stochastic and Private Energy System Optimization*
(DTU, 2020), in JuMP.

Each model is a function `model(problem; optimizer, time_limit)`. The problem and the solution are
named tuples with the fields of the Python package's dataclasses, except that positions count
from 1. An absent limit is `±Inf`. Every model minimises, and its duals are

  - for an equality `lhs == rhs`, the objective's derivative with respect to `rhs`;
  - for an inequality, non-negative;
  - for a cone `‖x‖ ≤ t`, the part `u` of the pair `(λ, u)` in the dual cone.
"""
module Speso

import Clarabel
import HiGHS
import Ipopt
import JuMP
import SparseArrays
using JuMP: MOI, @constraint, @objective, @variable

export InfeasibleError, SolveError
export gas_flow, gas_policy
export reserve_market, day_ahead_market, real_time_market, stochastic_dispatch
export bilevel_requirements
export market_clearing
export dc_opf, grid_policy
export admm_zone, admm_zone_session, admm_reconstruction
export query_policy, query_distance, query_distance_session
export feeder_dispatch, feeder_policy

include("algebra.jl")
include("building.jl")
include("solving.jl")

include("gas.jl")
include("reserves.jl")
include("bilevel.jl")
include("equilibrium.jl")
include("opf.jl")
include("admm.jl")
include("queries.jl")
include("feeder.jl")

include("bridge.jl")

end
