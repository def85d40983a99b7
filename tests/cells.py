"""Models that several test files use."""

import numpy as np

from tests import reference

# Diffusion and contact together, with a parameter inside a signal and inside a readout.
MIXED = reference.model(
    {
        "x": "a - x - 0.3*x*y + D*laplacian(k*x^2) + 0.2*tanh(neighbor_mean(y))",
        "y": "k*x - 1.5*y + 0.4*neighbor_mean(y)",
    },
    {"a": 2.0, "k": 0.8, "D": 0.7},
    {"seen": "k*x + y^2 + 0.1*laplacian(k*x^2)"},
)


def random_cell(states, seed):
    """A stable nonlinear cell. Its structure depends only on `states`, so seeds share code."""
    rng = np.random.default_rng([states, seed])
    names = [f"x{i}" for i in range(states)]
    links = sorted(
        {(i, j % states) for i in range(states) for j in (i + 1, i + 3) if j % states != i}
    )
    params = {f"a{i}_{j}": rng.normal() * 0.5 for i, j in links}
    params |= {f"r{i}": rng.uniform(1.5, 3) for i in range(states)}
    params |= {f"b{i}": rng.normal() for i in range(states)}
    params |= {
        "D": rng.uniform(0.1, 3),
        "e": rng.uniform(-0.4, 0.4),
        "k": rng.uniform(0.5, 1),
        "u": 0.3,
    }
    equations = {}
    for i, name in enumerate(names):
        coupled = "".join(f" + a{i}_{j}*tanh(x{j})" for row, j in links if row == i)
        equations[name] = f"1 + b{i}*u - r{i}*{name} - 0.1*{name}^3{coupled}"
    equations[names[0]] += " + D*laplacian(k*x0)"
    equations[names[-1]] += f" + e*neighbor_mean(k*{names[states // 2]} + u)"
    return reference.model(equations, params, {"y": f"k*{names[-1]} + x0^2 + u"})
