"""Velocity–pressure pairs, for flow and nearly incompressible elasticity."""
