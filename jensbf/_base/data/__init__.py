"""Reading users' data and settings."""
