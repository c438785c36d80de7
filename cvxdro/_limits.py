"""The sizes past which cvxdro warns or refuses."""

from dataclasses import dataclass


@dataclass(slots=True)
class Limits:
    """Size limits, checked before anything large is built. Assign to one to change it.

    Attributes
    ----------
    slow_dual_nonzeros
        A plain ``solve()`` warns when the dual of one worst case has more nonzeros than this.
    max_dual_nonzeros
        It refuses above this. CVXPY and a solver together need some hundreds of bytes per nonzero.
    max_factor_nonzeros
        The methods give Clarabel no program whose factor has more nonzeros than this, at about 100 bytes each. A
        semidefinite cone of side n alone has n^4 / 8.
    max_support_entries
        ``Box.grid`` and ``Box.sample`` refuse to make more numbers than this: points times dimension.
    max_pieces
        The most affine pieces that are listed to treat a loss exactly on a continuous support.
    max_hoffman_bases
        The most bases that ``analysis.hoffman_constant`` examines.
    """

    slow_dual_nonzeros: float = 1e6
    max_dual_nonzeros: float = 1e7
    max_factor_nonzeros: float = 5e7
    max_support_entries: float = 2e8
    max_pieces: int = 4096
    max_hoffman_bases: float = 2e4


limits = Limits()
