"""Threaded Numba for one model of the corpus: template.py, and the code from its equations."""

import hashlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cells import no_flux_eigenvalues
from benchmarks.corpus import generate
from benchmarks.corpus.cases import SHAPE, Case

_HERE = Path(__file__).parent


def _module(case: Case) -> Any:
    """Numba caches only what it finds in a file. The name follows the content, so none is stale."""
    text = (_HERE / "template.py").read_text("utf-8") + generate.source(case)
    name = f"baseline_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    path = _HERE / "__pycache__" / f"{name}.py"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def sweeper(case: Case) -> Callable[[Any], dict[str, np.ndarray]]:
    """A function from the values that `jf.sweep` takes to the arrays that it gives."""
    kernel, eigenvalues = _module(case).sweep, no_flux_eigenvalues(SHAPE[0]).ravel()
    values = eigenvalues[np.unique(eigenvalues.round(13), return_index=True)[1]][:-1]

    def sweep(sets: Any) -> dict[str, np.ndarray]:
        columns = [sets[name] for name in case.ranges]
        columns = np.meshgrid(*columns, indexing="ij") if isinstance(sets, dict) else columns
        results = kernel(*(column.ravel() for column in columns), values)
        growth, peak = (result.reshape(columns[0].shape) for result in results)
        status = np.where(np.isnan(growth), 2, growth >= 0)
        return {"status": status, "growth_rate": growth, "peak_gain": peak}

    return sweep
