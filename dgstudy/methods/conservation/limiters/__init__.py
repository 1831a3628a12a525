"""The limiters. Each is a function of NumPy arrays, which keeps the mean of every cell."""
