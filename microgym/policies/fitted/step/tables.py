"""What `fitted-value` knows of a system, what it keeps for each episode, and what it logs."""

from typing import NamedTuple

from microgym.data.arrays import Flags, Floats, Floats32, Ints, Records
from microgym.envs.dispatch.tables import Tables
from microgym.envs.kernel.tables import record
from microgym.policies.fitted.step.networks import Networks

# It acts as if the episode ended `horizon_steps` after the last midnight, at the latest.
# If it `is_general`, it has the features of `general/`.
SIZES = record(floats="per_kw", ints="horizon_steps first_choice", flags="is_general")
# A device whose level has a value. `weight` is its part of the level of all of its `kind`.
# A network that `is_mute` would give zeros, and is not run.
VALUED = record(floats="scale least weight", ints="port place kind", flags="is_mute")
# A generator that may be started and stopped. `scale` is the usual size of what that saves.
# `start_price` is what a kWh costs in its shortest run, where that limits the value of storage.
# `fixed_price` is its costs of running and starting, for each kWh at full load.
UNIT = record(floats="scale start_price fixed_price", ints="generator")


class Flows(NamedTuple):
    """The links and networks, as linear functions of groups' injections and of squared currents.

    The groups are the merit order's places, the ports on feeders, and each circuit's voltage
    extremes. Empty if there is no circuit.
    """

    group_of: Ints  # (ports and the spare one,) or -1 if it counts towards its place
    place_of: Ints  # (groups,) or -1 for a voltage extreme
    extremes: Records  # rows.EXTREME
    rows: Records  # rows.ROW
    to_rows: Floats  # (groups, lines and a constant; rows)
    to_lines: Floats  # (likewise; each line's P, then Q, then v)
    slopes: Floats  # (rows and then P, Q and v; groups) the same, transposed
    lines: Records  # rows.LINE
    row_loss_weights: Floats  # (rows, circuits) how each row counts each circuit's losses
    curvature: Floats  # (circuits, groups, groups) of the losses


class Fit(NamedTuple):
    """The static tables, with the fitted networks."""

    sizes: Records  # (1,) SIZES
    valued: Records  # VALUED
    row_of: Ints  # (ports and the spare one,) among the valued, or -1
    knots: Floats  # (valued, cells + 1)
    units: Records  # UNIT, in the order in which they decide
    decides_at: Ints  # (steps of an hour,) 1 where commitment is decided
    values: Networks  # one for each valued device
    savings: Networks  # one for each unit
    flows: Flows


# The errors are running means, over ever longer times, of the price's error against its forecast.
# A battery spreads its energy over `held_hours` while a commitment is weighed.
STATUS = record(
    floats="fast_error slow_error day_error net_load swing held_hours",
    ints="step n_watched",
    flags="plans",
)
# Within a step, a unit that `runs` may keep to `most_kw`; any other must fall as fast as it can.
LEVEL = record(floats="level most_kw", flags="is_valued runs starts")
# `planned_on` is whether it is to run in the hour that starts next. It stands before `held_until`.
CHOICE = record(floats="saving nudge", ints="held_until", flags="planned_on is_free")
# `shift` is what a further kWh from a port costs in its networks, and `mean_shift` a running mean.
PORT = record(floats="start_kw drawn_kw shift mean_shift walked_kw up down up_kw down_kw")
# Its link may carry from `low_kw` to `high_kw`. `shift` is as for a port.
NODE = record(floats="base_kw low_kw high_kw shift")

# Its set-points cover the expected net load, plus `margin` times its mean absolute error.
HEDGE = record(floats="expected_kw error_kw margin")


class Solver(NamedTuple):
    """Scratch for clearing on networks."""

    variables: Records  # newton.BOUNDED
    groups: Records  # newton.GROUP
    is_watched: Flags  # (rows,)
    watched: Ints  # those rows, as many as `status.n_watched`
    point: Floats  # each group's injection, and then each line's squared current
    values: Floats  # (rows,) there
    lines: Floats  # likewise P, Q and v
    loss_slopes: Floats  # (circuits, groups)
    jacobian: Floats  # (rows, groups)
    matrix: Floats  # (groups + 1, groups) with the right side last


class Work(NamedTuple):
    """What is kept for one episode."""

    status: Records  # (1,) STATUS
    features: Floats32
    scratch: Floats32  # (2, the widest layer)
    levels: Records  # (valued,) LEVEL
    values: Floats  # (valued, cells) marginal, of the level after this step
    choices: Records  # (generators,) CHOICE
    choice_features: Floats32  # (units, features) as each last decided
    hour_costs: Floats  # (5, hours weighed) scratch
    ports: Records  # (ports and the spare one,) PORT
    nodes: Records  # (places,) NODE
    hedges: Records  # (trees,) HEDGE
    solver: Solver


class Log(NamedTuple):
    """A training episode's steps, and the targets that are made from them."""

    features: Floats32  # (steps, features)
    levels: Records  # (steps, valued) LEVEL
    values: Floats32  # (steps, valued, cells)
    targets: Floats32  # likewise
    n_offers: Ints  # (steps,)
    offers: Records  # (steps, offers) the merit order's OFFER, with their shifts
    nodes: Records  # (steps, places) NODE
    start_kw: Floats  # (steps, valued)
    shifts: Floats  # (steps, valued)
    prices: Floats  # (steps, the grid and then each contract) of a kWh there


class Curves(NamedTuple):
    """Scratch for making targets."""

    prices: Floats  # (corners,) all at which an offer starts or ends, rising
    below_kw: Floats  # (places, corners) the net supply of each subtree
    reach_kw: Floats  # (places, corners) all that a place can draw on
    residual: Floats  # (3, corners) one device's power, what a further kWh earns, and all it earns
    counts: Ints  # (2,) of the corners, and of the residual's points
    aims: Floats  # (cells,)
    paths: Floats  # (valued, points) the pathwise value of each level
    earlier: Floats  # (points,)


class StepInputs(NamedTuple):
    """All that one episode's decision reads and writes."""

    tables: Tables
    fit: Fit
    work: Work
