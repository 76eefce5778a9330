"""The parameters of stochastic MPC. Reading them loads no solver."""

from microgym.data.system.fields import Count, Flag, Table, key


class StochasticParameters(Table):
    """The parameters of `stochastic-mpc`."""

    n_futures: Count | None = key(
        "Sampled scenarios in each step's problem; 7, or 3 with a network", default=None
    )
    n_day_futures: Count = key("Sampled scenarios in midnight's plan", default=8)
    submits_plans: Flag = key("False leaves the default plan and balancing rule", default=True)
