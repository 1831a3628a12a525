"""What a run finds on its machine: the installed software, the launcher and the memory."""
