"""The one owner of the fixed-effects matrix.

A ``Storage`` keeps values as they came, and a ``Matrix`` joins storages into the user's matrix.
``Columns`` is all that the method sees of either. A large matrix is never whole in memory as
floats: it is read, filled and standardised a block at a time.
"""

from .columns import Columns, Held
from .matrix import Matrix

__all__ = ["Columns", "Held", "Matrix"]
