"""The two ways in which a market tool fails."""


class InputError(ValueError):
    """A file or an option is wrong or ambiguous. The message says where, and why."""


class SolveError(RuntimeError):
    """No equilibrium was found. The message says what to try."""
