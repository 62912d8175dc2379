"""Public classes live in private modules, which may move. Their pickles name them by the package."""

from importlib import import_module
from typing import Any, ClassVar


class PickledByName:
    """An instance of a public class pickles as ``mixedsurv._blank(its name)``, and then its state."""

    _home: ClassVar[str] = "mixedsurv"  # the public module that exports the class

    def __reduce_ex__(self, protocol: Any) -> Any:
        reduced = super().__reduce_ex__(protocol)
        name = type(self).__name__
        if getattr(import_module(self._home), name, None) is not type(self):  # a user's subclass
            return reduced
        return import_module("mixedsurv")._blank, (self._home, name), *reduced[2:]
