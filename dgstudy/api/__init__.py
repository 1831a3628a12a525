"""The classes of the Python interface: a study, its results and one solution."""
