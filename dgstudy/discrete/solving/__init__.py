"""A discretisation as a problem for the solvers, and the solution of its cases."""
