"""What follows each stage of a conservation law: its limiter, and the check of its states."""
