"""Solving ordinary cone programs, which have no worst case in them."""
