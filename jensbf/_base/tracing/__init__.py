"""Calling and tracing users' functions."""
