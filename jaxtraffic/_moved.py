"""Modules that defined a public name in an earlier release, and have moved since.

`from jaxtraffic.calibration.network import fit_stations` must keep working. In place of a file for
each old path, an import hook makes a module that holds the public names that it had. The hook
answers for these paths alone, and only after Python has found no file.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED: dict[str, tuple[str, ...]] = {
    "jaxtraffic.calibration.corridor": (),
    "jaxtraffic.calibration.corridor.replay": ("Replay", "replay"),
    "jaxtraffic.calibration.corridor.result": ("Corridor", "load_corridor"),
    "jaxtraffic.calibration.network": ("fit_stations",),
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        if fullname not in MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=not MOVED[fullname])

    def exec_module(self, module: ModuleType) -> None:
        package = importlib.import_module("jaxtraffic")
        for name in MOVED[module.__name__]:
            setattr(module, name, getattr(package, name))


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
