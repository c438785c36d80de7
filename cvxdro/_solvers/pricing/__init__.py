"""Pricing: at a given point, the worst-case bound over the whole support, and the rows that it violates."""
