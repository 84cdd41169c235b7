"""Skill on real data: forecasts from every cycle, scored against the readings themselves."""
