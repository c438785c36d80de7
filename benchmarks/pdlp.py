"""OR-Tools' PDLP on an LP in a file. It runs alone, because OR-Tools and highspy cannot share a process.

python -m benchmarks.pdlp program.npz seconds
"""

import json
import sys
import time

import numpy as np
import scipy.sparse as sp
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

if __name__ == "__main__":
    data = dict(np.load(sys.argv[1]))
    start, b, c = time.perf_counter(), data["b"], data["c"]
    program = pdlp.QuadraticProgram()
    program.objective_vector = c
    program.constraint_matrix = sp.csc_matrix((data["data"], data["indices"], data["indptr"]), (len(b), len(c)))
    program.constraint_lower_bounds = np.where(np.arange(len(b)) < data["zero"], b, -np.inf)
    program.constraint_upper_bounds = b
    program.variable_lower_bounds, program.variable_upper_bounds = (np.full(len(c), -np.inf), np.full(len(c), np.inf))
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
    settings.termination_criteria.time_sec_limit = float(sys.argv[2])
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute, criteria.eps_optimal_relative = 1e-8, 1e-6
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    done = result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    answer = {"status": "optimal" if done else "user_limit", "value": float(c @ result.primal_solution)}
    print(json.dumps(answer | {"seconds": time.perf_counter() - start}))
