"""The classes of jaxdyn's warnings."""


class JaxdynWarning(UserWarning):
    """Every warning of jaxdyn is one of these, so that one filter covers them all.

    `warnings.simplefilter("error", jd.JaxdynWarning)` makes them raise, and `"ignore"` silences them.
    """


class IncompleteWarning(JaxdynWarning, RuntimeWarning):
    """A computation ended, but a part of its answer is missing or may be."""
