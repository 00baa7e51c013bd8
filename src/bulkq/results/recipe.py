"""How a result that holds unfinished work crosses to another process: as the question that it answers."""

from collections.abc import Callable
from typing import Any

from bulkq import limits


class Recipe:
    """A call that can be pickled, and made once under the limits in force now. An argument may be a recipe too."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments, self._limits = function, arguments, limits.raised()

    def __call__(self) -> Any:
        if "_made" not in vars(self):
            arguments = [given() if isinstance(given, Recipe) else given for given in self._arguments]
            with limits.allow(**self._limits):
                vars(self).setdefault("_made", self._function(*arguments))
        return vars(self)["_made"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_made"}
