"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated

from microgym.baselines.search_ranges import EITHER, Between, OneOf
from microgym.data.system.fields import Count, Flag, Positive, Share, Table, key


class LeiParameters(Table):
    """The parameters that `bilayer-reserve` and `fixed-reserve` share."""

    tracking_weight: Annotated[Positive, Between(0.001, 1.0, is_log=True)] = key(
        "β3 of eq. 27", "per kW² h", default=0.05
    )
    lost_share: Annotated[Share, Between(1e-4, 0.01, is_log=True)] = key(
        "RTLNS: the expected lost load tolerated, over the load", default=2e-3
    )
    unused_share: Annotated[Share, Between(1e-4, 0.01, is_log=True)] = key(
        "RTPNU: likewise unused power, over the renewables", default=2e-3
    )
    tie_shares: Annotated[Flag, EITHER] = key(
        "The tie line takes its share of a gap by eq. 27, even while reserve is left", default=False
    )
    recovery_hours: Annotated[Positive | None, OneOf(None, 0.25, 0.5, 1.0, 2.0)] = key(
        "Extension: batteries aim to regain their scheduled charge in this time", "h", default=None
    )


class BilayerParameters(LeiParameters):
    """The parameters of `bilayer-reserve`."""

    n_levels: Count = key("N of eq. 34, the steps from the lower bound to the upper", default=10)
    covers_tail: Annotated[Flag, EITHER] = key(
        "The lower bound leaves only the thresholds, where eq. 18 covers the mean gap",
        default=False,
    )


class FixedReserveParameters(LeiParameters):
    """The parameters of `fixed-reserve`."""

    reserve_share: Annotated[Share, Between(0.0, 0.3)] = key(
        "The reserve in each direction, over the load", default=0.07
    )
    lost_share: Share = key("Has no effect on a fixed reserve", default=2e-3)
    unused_share: Share = key("Likewise", default=2e-3)
