"""The unknowns of a fit, the search for them, and what is known of them afterwards."""
