"""Meshes that dgstudy builds: boxes, and the distorted, refined or periodic forms of a mesh."""
