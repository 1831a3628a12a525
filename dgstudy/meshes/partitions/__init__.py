"""Meshes whose true cells need not match, each held as the conforming pieces of a `Grid`."""
