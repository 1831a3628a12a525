"""Methods that solve for the flux beside the solution."""
