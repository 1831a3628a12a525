"""What the error estimates assume of a method, measured on small boxes. See docs/audits.md.

Nothing here is collective: an audit runs on one rank.
"""
