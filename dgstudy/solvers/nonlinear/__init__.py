"""Newton's method, and the active set method for bounds."""
