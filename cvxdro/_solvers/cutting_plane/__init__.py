"""Row generation around an ordinary solver."""
