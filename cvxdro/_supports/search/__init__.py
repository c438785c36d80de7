"""Searching a support for each sample's best point, at given multipliers."""
