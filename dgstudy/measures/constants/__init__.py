"""The constants of the theory, such as coercivity and inf-sup, and eigenvalues."""
