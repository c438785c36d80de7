"""A use of each atom that CVXPY exports, with its options. Each is a function of a vector v of length 3."""

import cvxpy as cp
import numpy as np

M = np.array([[1.0, -2.0, 0.5], [0.0, 1.5, -1.0]])
CUBE = np.arange(-5.0, 7.0).reshape(2, 3, 2) / 4


def wide(v):
    """2 x 3, with the signs of v."""
    return cp.vstack([v, 2 * v[::-1]])


def cube(v):
    """2 x 3 x 2."""
    return cp.reshape(cp.hstack([v, v[::-1] / 2, 3 * v, v / 4]), (2, 3, 2), order="C")


def square(v):
    return cp.bmat([[v[0], v[1]], [v[2], v[0] / 3]])


def symmetric(v):
    """Positive definite for v near (1, 1, 1), and negative definite near (-1, -1, -1)."""
    return cp.bmat([[v[0], v[1] / 8], [v[1] / 8, v[2]]])


def four(v):
    return cp.kron(np.array([[2.0, 1.0], [1.0, 3.0]]), symmetric(v))


def of(name, operand, *args, **options):
    return lambda v: getattr(cp, name)(operand(v), *args, **options)


def itself(v):
    return v


def along_axes(name, *args):
    return [
        of(name, itself, *args),
        of(name, wide, *args, axis=0),
        of(name, wide, *args, axis=1, keepdims=True),
        of(name, cube, *args, axis=-2),
        of(name, cube, *args, axis=(2, 0), keepdims=True),
    ]


def each(names, operand):
    return {name: [of(name, operand)] for name in names.split()}


def support_function(v):
    z = cp.Variable(3)
    return cp.suppfunc(z, [cp.abs(z) <= 1])(v)


CASES = {
    **each("abs ceil floor sign entr exp log log1p logistic xexp pos neg sqrt square inv_pos", itself),
    **each("loggamma log_normcdf one_minus_pos conj real imag length harmonic_mean inv_prod norm2", itself),
    **each("lambda_max lambda_min log_det tr_inv condition_number", symmetric),
    **each("psd_wrap symmetric_wrap hermitian_wrap", symmetric),
    **each("trace sigma_max normNuc pf_eigenvalue eye_minus_inv skew_symmetric_wrap", square),
    **each("deep_flatten", wide),
    **each("upper_tri", four),
    **each("von_neumann_entr", lambda v: cp.symmetric_wrap(symmetric(v))),
    **{name: along_axes(name) for name in ("sum", "mean", "max", "min", "log_sum_exp", "prod")},
    **{name: along_axes(name)[:4] for name in ("norm1", "norm_inf")},
    **{name: along_axes(name)[:3] for name in ("ptp", "std", "var", "sum_squares")},
    **{name: [of(name, itself), of(name, wide, 1), of(name, cube, -1)] for name in ("cumsum", "cumprod", "cummax")},
    "sum_largest": [*along_axes("sum_largest", 2), of("sum_largest", wide, 1.5)],
    "sum_smallest": [of("sum_smallest", wide, 2.5), of("sum_smallest", cube, 2, axis=1)],
    **{name: [of(name, symmetric, 1)] for name in ("lambda_sum_largest", "lambda_sum_smallest")},
    **{name: [of(name, wide, M), of(name, itself, 0.9)] for name in ("maximum", "minimum", "multiply")},
    **{name: [of(name, wide, M)] for name in ("vdot", "scalar_product")},
    **{
        name: [lambda v, name=name: getattr(cp, name)(v[0], v[1:]), of(name, itself, 2)]
        for name in ("kl_div", "rel_entr")
    },
    **{
        name: [lambda v, name=name: getattr(cp, name)(M[0, :2], v), lambda v, name=name: getattr(cp, name)(v, v[1:])]
        for name in ("conv", "convolve")
    },
    "bmat": [square],
    "broadcast_to": [of("broadcast_to", itself, (2, 2, 3))],
    "concatenate": [lambda v: cp.concatenate([wide(v), M], axis=1), lambda v: cp.concatenate([CUBE, cube(v)], axis=2)],
    "cvar": [of("cvar", itself, 0.5)],
    "diag": [of("diag", itself), of("diag", itself, -1), of("diag", square, 1)],
    "diff": [of("diff", itself, 2), of("diff", wide, axis=1)],
    "diff_pos": [lambda v: cp.diff_pos(v[0], v[1])],
    "dist_ratio": [of("dist_ratio", itself, M[0], M[1])],
    "dotsort": [of("dotsort", itself, M[0]), of("dotsort", wide, np.ones(2))],
    "einsum": [lambda v: cp.einsum("ijk,j->ki", CUBE, v), lambda v: cp.einsum("ii->i", square(v))],
    "gen_lambda_max": [of("gen_lambda_max", symmetric, np.diag([1.0, 2.0]))],
    "geo_mean": [of("geo_mean", itself), of("geo_mean", itself, [1, 2, 1]), of("geo_mean", itself, approx=False)],
    "gmatmul": [lambda v: cp.gmatmul(M, v)],
    "hstack": [lambda v: cp.hstack([M, wide(v)])],
    "huber": [of("huber", wide), of("huber", itself, 0.3), of("huber", itself, 0)],
    "kron": [of("kron", wide, M), lambda v: cp.kron(M.T, square(v)), lambda v: cp.kron(wide(v), square(v))],
    "matmul": [
        of("matmul", wide, M.T),
        of("matmul", itself, CUBE),
        of("matmul", cube, M),
        lambda v: CUBE @ wide(v),
        lambda v: cube(v) @ v[:2],
        lambda v: v @ wide(v).T,
    ],
    "matrix_frac": [of("matrix_frac", itself, np.diag([1.0, 2, 3])), lambda v: cp.matrix_frac(v[:2], symmetric(v))],
    "mixed_norm": [of("mixed_norm", wide, 2, 1), of("mixed_norm", wide, 1, "inf")],
    "moveaxis": [of("moveaxis", cube, [0], [2])],
    "norm": [of("norm", wide, p) for p in (1, 2, "inf", "fro", "nuc")] + along_axes("norm", 2)[:4],
    "outer": [of("outer", itself, M[0])],
    "partial_trace": [of("partial_trace", four, (2, 2), 1)],
    "partial_transpose": [of("partial_transpose", four, (2, 2), 0)],
    "permute_dims": [of("permute_dims", cube, (1, 2, 0))],
    "pnorm": [of("pnorm", itself, p) for p in (3, 0.5, -1)] + [of("pnorm", wide, 1.5, approx=False)],
    "power": [of("power", itself, p) for p in (-2, -1, -0.5, 0, 0.25, 1, 1.5, 2, 3, 4, 6)]
    + [of("power", itself, 3, approx=False)],
    "promote": [lambda v: cp.promote(v[1], (2, 2))],
    "quad_form": [of("quad_form", itself, M.T @ M), of("quad_form", itself, -M.T @ M)],
    "quad_over_lin": [
        of("quad_over_lin", wide, 2),
        of("quad_over_lin", wide, 2, axis=1),
        lambda v: cp.quad_over_lin(v[:2], v[2]),
    ],
    "quantum_cond_entr": [of("quantum_cond_entr", lambda v: cp.symmetric_wrap(four(v)), (2, 2))],
    "quantum_rel_entr": [of("quantum_rel_entr", lambda v: cp.symmetric_wrap(symmetric(v)), np.eye(2))],
    "reshape": [of("reshape", wide, (3, 2), order=order) for order in "CF"] + [of("reshape", cube, (4, -1), order="F")],
    "resolvent": [of("resolvent", square, 5)],
    "scalene": [of("scalene", itself, 2, 3)],
    "squeeze": [lambda v: cp.squeeze(wide(v)[:1])],
    "stack": [lambda v: cp.stack([wide(v), M], axis=1)],
    "suppfunc": [support_function],
    "swapaxes": [of("swapaxes", cube, 0, 1)],
    "transpose": [of("transpose", wide), of("transpose", cube), of("transpose", cube, (0, 2, 1))],
    "tv": [of("tv", itself), of("tv", wide)],
    "vec": [of("vec", wide, order) for order in "CF"],
    "vec_to_upper_tri": [of("vec_to_upper_tri", itself), of("vec_to_upper_tri", itself, True)],
    "vstack": [wide],
}
