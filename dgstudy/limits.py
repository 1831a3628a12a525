"""Limits on a study, each well above real use. docs/study-file.md lists them."""

FILE_BYTES = 1_000_000
KEY_PARTS = 32
FORMULA_CHARACTERS = 20_000
FORMULA_NESTING = 50
DEGREE = 20
CASES = 100_000
CELLS_PER_SIDE = 10**9
REFINEMENTS = 30
STEPS = 10**7
