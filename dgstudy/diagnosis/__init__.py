"""The numerical checks that explain a poor rate: of the data, the mesh and the method."""
