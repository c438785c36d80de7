"""Ambiguity sets: what each one means, its checks, and its numbers at the parameters' current values."""
