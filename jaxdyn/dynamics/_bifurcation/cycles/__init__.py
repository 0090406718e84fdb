"""Branches of cycles, by multiple shooting."""
