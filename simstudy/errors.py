"""The library's exceptions and its warning."""


class SimstudyError(Exception):
    """The base class of every error that the user can correct. Its message names the cause.

    Examples
    --------
    >>> import simstudy
    >>> try:
    ...     simstudy.simulate("miss25", reps=0)
    ... except simstudy.SimstudyError as error:
    ...     print(error)
    reps must be a whole number from 1 to 1,000,000, not 0.
    """


class SettingsError(SimstudyError, ValueError):
    """A setting, argument or scenario that cannot be used. It is also a `ValueError`.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.simulate("absent.yaml")
    Traceback (most recent call last):
    simstudy.errors.SettingsError: There is no scenario file absent.yaml.
    """


class DataError(SimstudyError, ValueError):
    """A data file, column or formula that cannot be analysed. It is also a `ValueError`.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.fit("pain ~ age", simstudy.synthetic_trial())
    Traceback (most recent call last):
    simstudy.errors.DataError: ...pain...
    """


class StoreError(SimstudyError):
    """A run's folder that cannot be read, written or added to.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.load("absent")
    Traceback (most recent call last):
    simstudy.errors.StoreError: absent holds no ...
    """


class SimstudyWarning(UserWarning):
    """A warning that a result was returned but may mislead.

    Examples
    --------
    To stop at the first such warning:

    >>> import warnings
    >>> import simstudy
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", simstudy.SimstudyWarning)
    ...     trial = simstudy.synthetic_trial()
    """
