"""The worst-case atoms: what they mean, their values, and the distributions that attain them."""
