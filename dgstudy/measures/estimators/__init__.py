"""A posteriori error estimators, and the smoothness indicator for hp-adaptivity."""
