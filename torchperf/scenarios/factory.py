"""Building an object that a config names, from the options given and whatever else it asks for."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Factory:
    build: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, *arguments: Any, **offers: Any) -> Any:
        """Call `build` with `options`, and with those `offers` that it names and `options` do not set."""
        named, _ = parameters_of(self.build)
        taken = {name: value for name, value in offers.items() if name in named}
        return self.build(*arguments, **taken | dict(self.options))


def parameters_of(build: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """Find the parameters that a class or function takes by name, and whether it takes other names too.

    A class's `**options` are taken to go to its base class.
    """
    chain = [vars(kind)["__init__"] for kind in getattr(build, "__mro__", ()) if "__init__" in vars(kind)]
    named: dict[str, inspect.Parameter] = {}
    for depth, function in enumerate(chain or [build]):
        if function is object.__init__:
            return named, depth > 0
        own = list(inspect.signature(function).parameters.values())[inspect.isclass(build) :]
        for parameter in own:
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                named.setdefault(parameter.name, parameter)
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in own):
            return named, False
    return named, True
