"""The rules for verdicts, each below its thresholds. `verdicts.py` puts them in order."""
