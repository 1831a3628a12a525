"""Audits of the forms in a user's own DOLFINx script. See docs/guides/audit-my-script.md.

They run on the user's mesh, with its tags and data, and are collective over its communicator.
"""
