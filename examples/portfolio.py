"""The paper's portfolio on real prices: three ambiguity sets, checked small and then solved large."""

import time

from market import RETURNS, STOCKS, portfolio, support_for

import cvxdro as dro

returns = RETURNS[-50:]
print("Compiling the kernels, which takes a few seconds the first time...")
portfolio(returns, support_for(returns, 60), "ball")[0].solve(method="spdhg")

for kind in ("moments", "ball", "mixed"):
    print(f"\n=== {kind}: 200 support points")
    small, _ = portfolio(returns, support_for(returns, 200), kind)
    print(dro.compare(small, ["spdhg", "CLARABEL", "SCS"], time_limit=8))

    start = time.perf_counter()
    problem, x = portfolio(returns, support_for(returns, 20_000), kind)
    problem.solve(method="spdhg")
    seconds, gap = time.perf_counter() - start, problem.solver_stats.extra_stats["gap"]
    print(f"\n20,000 points: {problem.status}, value {problem.value:.9f}, gap {gap:.1e}, time {seconds:.2f} s")
    print("weights:", ", ".join(f"{s} {w:.1%}" for s, w in zip(STOCKS, x.value, strict=True) if w >= 0.0005))
