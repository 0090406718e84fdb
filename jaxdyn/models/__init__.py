"""The models of the papers, one module each."""
