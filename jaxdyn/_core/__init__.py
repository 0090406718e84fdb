"""Statuses, checks of options, printing, progress and compiling."""
