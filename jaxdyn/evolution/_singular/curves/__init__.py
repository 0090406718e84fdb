"""A singular point as a curve in one parameter, for `jd.continuation`."""
