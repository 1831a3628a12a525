"""Which ranks compute which cases, and how they stay in step."""
