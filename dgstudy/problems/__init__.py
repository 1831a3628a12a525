"""One file per equation, and what turns an equation and its data into UFL."""
