"""The exact duals of a worst case: one file for each form, behind the protocol of `base`."""
