"""Random expressions: how users write them, and how they are evaluated at many points at once."""
