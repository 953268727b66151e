"""The two errors that the package raises on purpose."""


class InputError(ValueError):
    """An argument or a file can't be used. The message names the cause and the fix.

    Example:
        >>> jt.equilibrium(jt.Model.paper(), [-1.0, 0.0])
        Traceback (most recent call last):
        jaxtraffic.errors.InputError: ...
    """


class SolveError(RuntimeError):
    """The input was valid, but a solve or a fit failed, so there is no result.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.relax(model, [[50.0, 0.0]], [0.0, 10.0], max_steps=2)
        Traceback (most recent call last):
        jaxtraffic.errors.SolveError: ...
    """
