import itertools
import sys
import textwrap
from types import ModuleType

import pytest

IMPORTS = "import functools, math, numpy as np; from typing import *; from twin import sdk; from twin.sdk import *"


@pytest.fixture
def load_source(tmp_path, monkeypatch):
    """Return a function that imports source text, after one line of imports, and returns its globals."""
    file_numbers = itertools.count()

    def load(source, postponed=False):
        path = tmp_path / f"firmware_{next(file_numbers)}.py"
        future = "from __future__ import annotations; " * postponed
        path.write_text(f"{future}{IMPORTS}\n{textwrap.dedent(source).strip()}\n", "utf-8")
        loaded = ModuleType(path.stem)
        loaded.__file__ = str(path)
        monkeypatch.setitem(sys.modules, path.stem, loaded)
        exec(compile(path.read_bytes(), path, "exec"), vars(loaded))
        return vars(loaded)

    return load
