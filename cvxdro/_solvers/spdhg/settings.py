"""The solver's options, and its tuning constants.

Only STEP_SHARE < 1 comes from a proof. The others for sampling one block came from a random search over the instances
of tests/family.py, tests/catalogue.py and benchmarks/, and were then rounded. Those for full sampling were set by
trials on sparse programs like those of tests/test_full_sampling.py, and on the benchmarks with many moments.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iters: int = 1_000_000  # epochs
    seed: int | None = 0
    # The rest are not offered to users. The ablation in benchmarks/ changes them.
    idle_rounds: float = 3  # a row without mass for this many rounds is dropped, at first
    may_factor: bool = True  # whether full sampling may be chosen
    whiten: bool = True
    block_rows: int = 1


# Choosing between sampling one block at a time and all at once.
MOST_DENSE_UNKNOWNS = 1500  # whitening takes about half a second here
FEW_UNKNOWNS = 100  # up to here it costs less than the Python around a sparse factor
DENSE_ADVANTAGE = 10  # how many dense entries cost as much as one nonzero
SWITCH_ROUNDS = 40  # rounds in a row that fail to halve the error, after which all blocks are drawn at once,
LOST_ROUNDS = 10  # or just this many, if the dual residual still outweighs the whole objective,
SWITCH_EPOCHS = 500  # or as soon as they have taken so many epochs, which is what a round of full sampling costs,
SWITCH_WORK = 2e8  # and visited so many more matrix entries, for the Python around that round
HOPELESS_ROUNDS = 40  # such rounds of full sampling, after which the solve ends

# Steps.
STEP_SHARE = 0.8  # sigma_b * tau * |A_b|^2 / p_b. At 1 the sampling noise no longer dies out.
FIRST_PRIMAL_WEIGHT = 0.6
PRIMAL_WEIGHT_RANGE = (1e-2, 2.0)  # the row weights do most of the balancing; more would follow multipliers that wander
PRIMAL_WEIGHT_CHANGE = 2.0  # the most in one restart

# The metric. "Blur" is the relative error below which a multiplier or a slack is not told from zero.
BLUR_PER_ERROR = 0.25
BLUR_FALL = 4.0  # the most in one restart; faster, and one lucky restart locks in the wrong active set
LEAST_BLUR = 3e-8
LEAST_MASS_BLUR = 2e-6  # heavier rows than this allows make the multipliers noisy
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
STALLED_ROUNDS = 8  # after this many rounds without progress,
PATIENCE_GAIN = 2  # each further one adds this to `idle_rounds`,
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
NEGLIGIBLE = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)  # shares of its largest entry, tried in turn as zero

# Full sampling. Here "blur" is the product of each multiplier and its slack.
BALANCING_PASSES = 6  # of Ruiz's iteration; each halves the logarithm of the imbalance
FITTING_STEPS = 100  # of conjugate gradients; only long chains of rows need more, and a rough fit serves them
EQUALITY_STEP = 10.0  # relative to an inequality that binds
EQUALITY_SLACKS = (1e-7, 1e-4)  # as shares of x. Below, the factor suffers; above, the equalities lag behind a ray.

# Its metric.
LEAST_RIDGE = 1e-6  # relative to a slack bound on the unknown; it is for unknowns that no row holds
RIDGE_RANGE = (1e-15, 1e-7)  # relative to the diagonal. The factor's ridge starts at rounding level,
RIDGE_GAIN = 30.0  # and grows by this factor
FACTOR_ERROR = 0.05  # while the factor's relative error is above this
SOLVE_ACCURACY = 1e-6  # of conjugate gradients, whose residual understates the error along flat directions
MOST_CONJUGATE_STEPS = 10  # a few collinear columns need a few; the many directions of a flat face do not matter
LEAST_DENSE_RIDGE = 1e-24  # where the dense factor's starts instead, since QR does not square the condition number
DENSE_ROWS = 256  # that factor takes in so many rows at once, while they are in the cache,
REFLECTORS = 16  # and LAPACK applies so many reflections at once
PATIENT_NONZEROS = 20_000  # a matrix with more may take seconds to factor, so the clock is watched meanwhile

# Its runs.
RUN_LENGTH = 14  # iterations with one metric; after that many, a new metric gains more
ENOUGH_MARGIN = 0.3  # ends a run early: the iterate is well inside the cones
SETTLED = 1e-7  # the last primal step is repeated until it is this short,
SETTLING = 0.7  # or no shorter than this share of the one before,
MOST_REPEATS = 8  # or this often
UNSETTLED = 10.0  # if it is still longer than this, rounding has spoiled the run
FIRST_FALL = 0.2  # the share of the blur that one run leaves
FALL_RANGE = (0.02, 0.7)  # a steeper fall leaves the steps too far from the ones that suit its end
FALL_CHANGE = 1.35  # the power by which a short run steepens the fall, and a full one flattens it

# Its paths.
MOST_FAILED_RUNS = 10  # in a row, ending outside the cones; a sound path has two or three at most
MOST_RUNS = 300  # a path normally takes 10 to 40
LAST_BLUR = 1e-28  # below rounding even when tau is small
MOST_WARM_RUNS = 20  # a cold start would have finished by then
WARM_BELOW = 0.1  # the relative error above which a point is no better than a cold start
FULL_PROGRESS = 0.1  # a round with terms ends when its error has fallen to this share,
ROUGHEST = 0.01  # and to this share of the objective's size: a rougher point prices the wrong rows
