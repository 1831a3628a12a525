"""Vectorised C, generated from the integrands of any form on a discontinuous Lagrange space."""
