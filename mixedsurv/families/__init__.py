"""Families from plain NumPy functions; one may stand wherever a family's or a baseline's name does.

No derivatives are needed. Functions must work elementwise on arrays that broadcast together.
"""

from .._families.user import UserFamily, UserHazard

__all__ = ["UserFamily", "UserHazard"]
