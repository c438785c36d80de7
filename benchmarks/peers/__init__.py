"""cvxdro against RSOME and skfolio. The peers' environments import this package too, so it must not import CVXPY."""

from benchmarks.peers.report import peers

__all__ = ["peers"]
