"""The parameters of MPC. Reading them loads no solver."""

from typing import Literal

from microgym.data.system.fields import Count, Flag, Table, key


class MpcParameters(Table):
    """The parameters of `mpc` and `mpc-no-plan`."""

    solve_every: Literal[1, 2, 3, 4, 6, 12] = key(
        "Steps between solves: 1, 2, 3, 4, 6 or 12. An outage or a repair also causes one",
        default=1,
    )


class StochasticParameters(Table):
    """The parameters of `stochastic-mpc`."""

    n_futures: Count | None = key(
        "Sampled scenarios in each step's problem; 7, or 3 with a network", default=None
    )
    n_day_futures: Count = key("Sampled scenarios in midnight's plan", default=8)
    submits_plans: Flag = key("False leaves the default plan and balancing rule", default=True)
