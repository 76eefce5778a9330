"""The constants of `fitted-value`. Those that a training run records are in `settings.toml`.

Each has one of three origins:

- derived: it follows from the reason beside it.
- numerical: it guards the arithmetic, or sets an accuracy far below any cost that matters.
- chosen: it was picked while the method was developed on the shipped systems.

Weights rest on those under "Features" and "Cells". Changing one needs a new `features.VERSION`.
"""

# Features, all chosen so that a feature varies by about 1.
LOAD_GAIN = 4.0  # on powers, as shares of the system's size
LEVEL_GAIN = 3.0  # on a kind's total level, as a share of its most
SWING_GAIN = 20.0  # on the mean change of the net load from step to step
SWING_STEPS = 8  # over which that is averaged
FAST_ERROR_STEPS = 3  # over which the price's error is averaged
SLOW_ERROR_STEPS = 48  # likewise
ERROR_SIZE_GAIN = 0.5  # on the logarithm of the typical error of the price
END_STEPS = (4.0, 16.0, 48.0)  # within which the episode's end comes to matter
N_NEIGHBOURS = 10  # devices whose states a network sees one by one

# Cells.
N_CELLS = 16  # of a device's range of levels; chosen
PER_CELL = 4  # points at which pathwise values are kept; chosen
LEAST_KNOT_SHARE = 0.005  # of a battery's range, between a knot and an end; numerical
# Of a store's usual value. Beyond its range the merit order gives its extreme prices; chosen.
LEAST_PRIOR, MOST_PRIOR = -0.1, 10.0

# Offers.
HELD_HOURS = 2.0  # over which a battery spreads its energy while commitment is weighed; chosen
DEAD_BAND_SHARE = 0.04  # of a stored kWh's value, under battery-first; chosen
LEAST_VALUE_SHARE = 1e-3  # of the usual price, so that free surplus is stored; chosen
DESCENT_MARGIN_STEPS = 0.25  # of ramp, lest balancing hold up a unit that is to stop; chosen
CALLS_AN_HOUR = 2  # parts of an hour, each with its own call of demand response; chosen
SHIFT_STEPS = 8  # over which the networks' prices are averaged, as the lowest bus moves; chosen

# Commitment.
COMMIT_HOURS = 2  # that the forecast weighs; chosen
SAVING_SHARE = 0.1  # of an hour at full load and the usual price: the unit of a saving; chosen
LEAST_RUN_SHARE = 0.25  # of full output, at which a started unit is taken to run at least; chosen
RUN_HOURS = 3.0  # over which the generalist's targets spread a start; chosen on generated villages
LONG_DESCENT_STEPS = 8  # beyond which a stop is decided again half way down; chosen

# Balancing, and the safety margin.
ERROR_SHARE = 0.005  # of the system's size: the error by which devices are ranked; chosen
LEAST_ROOM_PARTS = 50  # a device with less room than one such part of that error has none; chosen
ERROR_STEPS = 12  # over which the size of the net load's error is averaged; chosen
LEAST_REGRET_SHARE = 0.01  # of the usual price: below it, neither side is preferred; chosen
# Mean absolute errors of margin for each unit of log odds. A normal quantile gives about 0.75. Less
# was chosen, because the balancing prices change with the margin.
MARGIN_PER_LOGIT = 0.5
# The generalist's margin on a feeder's voltages, likewise. Chosen on generated feeders,
# whose cost is flat from 0.5 to 0.8.
VOLTAGE_CAUTION = 0.6
MOST_MARGIN = 1.75  # in mean absolute errors; chosen

# Clearing on networks, all numerical. A barrier is a share of the usual price times the size.
FIRST_BARRIER, LAST_BARRIER = 2e-3, 2e-7
LEAST_BARRIER_FACTOR = 0.02  # by which one iteration may lower it
STEP_TO_BOUND = 0.99  # the share of the way to a bound that one iteration may go
SETTLED_STEP = 0.9  # the share of its Newton step that the last iteration must have taken
SETTLED_LOSSES = 2e-5  # of the system's size, by which the losses may still move
MOST_ITERATIONS = 60
START_SLACK = 0.02  # of the system's size: the least slack at which a row starts
HARD_PRICE_FACTOR = 4  # on the dearest price: the most that a hard row's multiplier may be
ROW_REGULARISER = 1e-7  # of the size over the usual price, which keeps the matrix definite
GROUP_REGULARISER = 1e-9  # of that, for a group with no offer
MOST_DROP_PU = 0.3  # along one line, while far from the answer
VOLTAGE_MARGIN_PU = 5e-5  # inside the limits, since rounding beyond them is charged

# Day plans.
NOMINATION_SHARE = 0.1  # of the system's size: what an output of 1 adds; chosen
LEAK_SHARE = 0.1  # of the usual price, for each range by which an output overshoots; chosen

# Training days, all chosen.
NEARBY_DAYS = 20  # to either side, which share a season
MIXED_SHARE = 0.8  # of episodes. The others keep what ties a day's load, weather and prices
LOAD_JITTER = 0.04  # standard deviation of a factor on the load
SEASON_DRIFT = 0.25  # likewise on load, sun and wind, where later days are of another season

# Fitting, all chosen.
LEAST_SPREAD = 0.3  # by which a feature is standardised, lest a rare flag become huge
MOMENTUM, SQUARES_KEPT = 0.9, 0.995  # Adam's two decay rates
MOST_VALUE_ERROR, MOST_SAVING_ERROR = 10, 30  # in their units, so that one lost load upsets nothing
CHOICE_BATCHES = 100  # whose commitment choices are remembered
CHOICES_AT_ONCE = 128  # in one gradient step
CHOICE_STEPS = 8  # gradient steps after each batch
PLANS_FROM = 0.04  # of the run: before that, the prices that plans follow mean little
MOST_PAIRED_HOURS = 8  # for which an episode that made the other choice is followed
NO_PAIR_WEIGHT = 0.15  # of trying no other choice, beside that of each choice, which is 1 at a tie
