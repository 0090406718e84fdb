"""A module for each command. A command's helpers begin with its name."""
