"""Methods whose only unknown is the solution itself."""
