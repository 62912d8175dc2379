"""What a search raises when there is nothing to find."""


class NoMode(ArithmeticError):
    """The posterior has no finite mode at these parameters."""


class Contradiction(ValueError):
    """Constraints cannot all hold near a point, or one follows from the others."""
