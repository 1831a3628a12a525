"""Reading and checking the tables of a study file."""
