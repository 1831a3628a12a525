"""The built-in equations, one file each. They use the decorator that users have."""
