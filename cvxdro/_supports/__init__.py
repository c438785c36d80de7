"""Where a random variable lives: finite supports, boxes, and how well the one covers the other."""
