"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated

from microgym.baselines.search_ranges import Between
from microgym.data.system.fields import Count, Positive, Share, Table, key


class LeiParameters(Table):
    """The parameters that `bilayer-reserve` and `fixed-reserve` share."""

    tracking_weight: Annotated[Positive, Between(0.001, 1.0, is_log=True)] = key(
        "β3 of eq. 27", "per kW² h", default=0.05
    )
    lost_share: Annotated[Share, Between(1e-4, 0.1, is_log=True)] = key(
        "RTLNS: the expected lost load tolerated, over the load", default=2e-3
    )
    unused_share: Annotated[Share, Between(1e-4, 0.1, is_log=True)] = key(
        "RTPNU: likewise unused power, over the renewables", default=2e-3
    )


class BilayerParameters(LeiParameters):
    """The parameters of `bilayer-reserve`."""

    n_levels: Count = key("N of eq. 34, the steps from the lower bound to the upper", default=10)


class FixedReserveParameters(LeiParameters):
    """The parameters of `fixed-reserve`."""

    reserve_share: Annotated[Share, Between(0.0, 0.3)] = key(
        "The reserve in each direction, over the load", default=0.07
    )
