"""The warnings of the package, apart from torch so that the command line can filter them."""


class ConvergenceWarning(UserWarning):
    """A solve ended at `max_iter`, short of `tol`."""
