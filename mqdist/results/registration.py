"""Give datasets their `.mq` without importing xarray, which takes half a second."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def register_accessor() -> None:
    """Now if xarray is loaded, and otherwise as soon as anyone imports it."""
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AfterXarray())


def _register(xarray: ModuleType) -> None:
    def queries(kernels: Any) -> Any:
        from mqdist.results.accessor import Queries

        return Queries(kernels)

    if not hasattr(xarray.Dataset, "mq"):
        xarray.register_dataset_accessor("mq")(queries)


class _AfterXarray:
    """An import hook that leaves the finding and loading to the others."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec and spec.loader:
            loader: Any = spec.loader
            load = loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "xarray":  # one loader may serve a whole archive
                    _register(module)

            loader.exec_module = load_and_register
        return spec
