"""Time series matched to a model, and their probability under each kind of noise."""
