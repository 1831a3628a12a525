"""Conservation laws: how one is declared, and what methods and measures see of it."""
