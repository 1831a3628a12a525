"""The table of what works with what, and the refusals that follow from it."""
