"""The solver's options, and its tuning constants.

Only STEP_SHARE < 1 comes from a proof. The others came from a random search over the instances of tests/family.py,
tests/catalogue.py and benchmarks/, and were then rounded.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iters: int = 1_000_000  # epochs
    seed: int | None = 0
    # These are not offered to users. With one block and no whitening, the tests compare it with plain PDHG.
    whiten: bool = True
    block_rows: int = 1


# When a cone solver is likely to be quicker.
MOST_DENSE_UNKNOWNS = 1500  # whitening takes about half a second here; beyond, the scaling is diagonal
FEW_UNKNOWNS = 100  # up to here it costs less than the Python around a sparse factor
DENSE_ADVANTAGE = 10  # how many dense entries cost as much as one nonzero

# The iteration has stalled after so many rounds in a row that fail to halve the error:
STALLED_AFTER_ROUNDS = 40
LOST_AFTER_ROUNDS = 10  # if the dual residual still outweighs the whole objective
STALLED_AFTER_EPOCHS = 500  # or once they have taken so many epochs, which is what an interior-point solve costs,
STALLED_AFTER_WORK = 2e8  # and visited so many more matrix entries, for the Python around that solve

# Steps.
STEP_SHARE = 0.8  # sigma_b * tau * |A_b|^2 / p_b. At 1 the sampling noise no longer dies out.
FIRST_PRIMAL_WEIGHT = 0.6
PRIMAL_WEIGHT_RANGE = (1e-2, 2.0)  # the row weights do most of the balancing; more would follow multipliers that wander
PRIMAL_WEIGHT_CHANGE = 2.0  # the most in one restart

# The metric. The threshold is the relative error below which a multiplier or a slack is not told from zero.
THRESHOLD_PER_ERROR = 0.25
THRESHOLD_FALL = 4.0  # the most in one restart; faster, and one lucky restart locks in the wrong active set
LEAST_THRESHOLD = 3e-8
LEAST_MASS_THRESHOLD = 2e-6  # heavier rows than this allows make the multipliers noisy
SAMPLE_SLACK = 0.2  # a sample row's typical slack, as a share of the loss's size
SHARED_SLACK = 2.0  # a shared unknown's typical effect on the objective, over an even split among them
EQUALITY_WEIGHT = 0.3  # relative to an inequality that is known to bind
RIDGE = 0.4  # weight of a slack row assumed on each unknown, so that the metric is never singular

# Restarts and rounds.
EPOCHS_RANGE = (40, 1000)  # below the first, preconditioning costs more than iterating
EPOCHS_CHANGE = 1.4
SLOW, FAST = 0.7, 0.3  # error ratios over one restart that lengthen and shorten the next
POLISH_EPOCHS = 40
POLISH_ABOVE = 0.8  # share of the error that is the dual residual's
ROUND_PROGRESS = 0.4  # a round ends when its error has fallen to this share,
MOST_RESTARTS = 3  # or after this many restarts
QUIET_RISE = 1.1  # if the new rows raised the error by less than this factor, pricing has little left to add,
QUIET_PROGRESS = 0.05  # and the round aims for this share instead
KERNEL_WORK = 2e8  # matrix entries visited in one call: about 0.1 s, between checks for Ctrl-C and the clock
POINTS_PER_MOMENT = 3  # new ones in a round: it takes many to surround tight bounds, and more rows cost little here
SPENT_POOL = 0.2  # after a full pass with less error, a round that ends accurate enough goes straight to the next
IDLE_ROUNDS = 3  # a row without mass for this many rounds is dropped, at first
STALLED_ROUNDS = 8  # after this many rounds without progress,
PATIENCE_GAIN = 2  # each further one adds this to IDLE_ROUNDS,
MOST_PATIENCE = 15  # up to this multiple, which bounds the memory of a solve that stalls,
MOST_SMOOTH_PATIENCE = 3  # or to this one for a smooth loss
SPARING_ROUNDS = 4  # once so many rounds in a row have been without progress, idle rows stay at so many
SPARE_ROWS = 10  # points for each moment: about as many as it takes to hem their multipliers in

WARM_PACE = 0.4  # a warm start needs new rows more than accuracy, so its runs are this much shorter, one to a round
NEARBY_PRICES = (1.0, 0.9, 0.7)  # a warm start prices at these multiples of the last multipliers

# Safeguards against a working set that does not bound the problem yet.
TRUST = 3.0  # a round moves each unknown by at most this many times its size
OVERSHOOT = 3.0  # a round whose merit rises by this many times its size is rejected,
MOST_REJECTIONS = 5  # but only so often in a row,
WILD = 1e3  # unless it rises by this much

# Judging.
SCALE_FLOOR = 1e-4  # the objective's terms count as at least this share of their size at the start
CLOSED_ROUNDS = 6  # in a row with only the dual residual above tol; then the judge tries to remove that
TELLING_ERROR = 0.5  # relative errors level off near one, so points with more than this are ranked by their merit
CERTAINTY = 1e-8  # the relative residual of a certificate of infeasibility or unboundedness, as in Clarabel
