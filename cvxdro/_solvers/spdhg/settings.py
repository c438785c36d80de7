"""The solver's options, and its tuning constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iters: int = 1_000_000  # epochs
    seed: int | None = 0
    # These three exist for the ablation in benchmarks/ and for tests.
    working_set: bool = True
    whiten: bool = True
    block_rows: int = 1


STEP_SHARE = 0.6
MOST_DENSE_UNKNOWNS = 1500
SHARPEST = 1e-6
BLUNTEST = 1e-1
SHARP = 1.0
EPOCHS = 30
BURN = 0.5
RESTARTS = 4
TARGET = 0.2
IDLE_ROUNDS = 5
OVERSHOOT = 3.0
MOST_REJECTIONS = 5
VALUE_FLOOR = 1e-5
CERTAINTY = 1e-8
RIDGE = 1.0
LSCALE = 1.0
SHUFFLE = 0
GROW = 1.5
EQ = 1.0
