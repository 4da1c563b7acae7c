"""Serves an adapter's class: python -m cobblespec FILE.py:CLASS|MODULE:CLASS [ARGUMENT...]"""

import importlib
import sys
from contextlib import redirect_stdout
from importlib import util
from operator import attrgetter
from pathlib import Path
from types import ModuleType

from ._serve import serve


def load(source: str) -> ModuleType:
    spec = util.spec_from_file_location(Path(source).stem, source)
    if not (spec and spec.loader):
        return importlib.import_module(source)
    sys.path.insert(0, str(Path(source).parent))
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def main(address: str = "", *args: str) -> None:
    source, _, name = address.rpartition(":")
    if not source:
        sys.exit(__doc__)
    with redirect_stdout(sys.stderr):
        subject = attrgetter(name)(load(source))(*args)
    serve(subject)


if __name__ == "__main__":
    main(*sys.argv[1:])
