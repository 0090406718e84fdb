"""Which pairs of morphs coexist."""
