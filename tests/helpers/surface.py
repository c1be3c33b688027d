"""Describe the public surface. Run as a script, this prints the record of a release."""

import importlib
import inspect
import json

# What the docs name and the notebooks import. None stands for the module's ``__all__``.
MODULES = {
    "tuckerlab": None,
    "tuckerlab.experiments": None,
    "tuckerlab.plots": None,
    "tuckerlab.cli": "main",
    "tuckerlab.dashboard": "page serve",
    "tuckerlab.experiments.summaries": "beside_dense by_method convergence cookie cubic_baselines "
    "low_rank measured misses peers reliability seconds solves targets transport_speedup",
    "tuckerlab.problems.catalogue": "example_sum",
    "tuckerlab.problems.cookie": "CookieProblem field_at mean_and_deviation",
    "tuckerlab.problems.hyperspectral": "indian_pines",
    "tuckerlab.problems.synthetic": "low_rank_sum cancelling_sum decaying_sum unrelated_sum",
    "tuckerlab.problems.transport": "Transport maxwellian six_maxwellians beams",
    "tuckerlab.reproduction": "Results",
    "tuckerlab.summation.probes": "probe_count safety_margin",
}


def parameters(value):
    """Return [name, kind, default] per parameter; defaults that are not scalars are left out."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    scalars = (int, float, str, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, scalars) else None]
        for p in found
    ]


def offered():
    """Return every public function, class and member, by "module:name"."""
    found = {}
    for path, names in MODULES.items():
        module = importlib.import_module(path)
        for name in names.split() if names else module.__all__:
            value = found[f"{path}:{name}"] = getattr(module, name)
            if inspect.isclass(value) and not issubclass(value, BaseException):
                for member in (m for m in dir(value) if not m.startswith("_")):
                    found[f"{path}:{name}.{member}"] = getattr(value, member)
    return found


def pickled_as(value):
    """Return the module and the name under which a pickle refers to a function or a class."""
    if inspect.isfunction(value) or inspect.isclass(value):
        return f"{value.__module__}:{value.__qualname__}"
    return None


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps([pickled_as(value), parameters(value)])}"
        for name, value in offered().items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
