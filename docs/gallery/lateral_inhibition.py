"""How switch-like must Notch signalling be for neighbouring cells to take different fates?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxfilter as jf

jf.configure()
a = 0.1
model = jf.load_model("collier").with_params(a=a, k=1)
values = {"b": np.geomspace(1, 1e4, 120), "h": np.linspace(1, 5, 120)}
tissues = {"row": jf.ring(12), "sheet": jf.hexagonal((12, 12))}

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
patterned = {}
for (name, tissue), ax in zip(tissues.items(), axes, strict=True):
    results = jf.sweep(model, tissue, values, measures=["stable", "instability"])
    patterned[name] = ~results["stable"].to_numpy()
    least = values["h"][patterned[name].any(axis=0)].min()
    print(f"A {name} patterns in {patterned[name].mean():.0%} of the map, from h = {least:.1f}")
    jf.plot.phase_diagram(results, "stable", ax=ax)
    ax.set(title=f"A {name} of cells", xlabel="strength of repression, b")
    ax.set(ylabel="cooperativity, h")

# Check without jaxfilter. Find the uniform state by bisection, and there the loop gain: the
# slope of Notch's activation times the slope of Delta's repression.
b, h = np.meshgrid(values["b"], values["h"], indexing="ij")
low, high = np.zeros_like(b), np.ones_like(b)
for _ in range(60):
    notch = (low + high) / 2
    delta = 1 / (1 + b * notch**h)
    is_low = notch < delta / (a + delta)
    low, high = np.where(is_low, notch, low), np.where(is_low, high, notch)
loop_gain = h * (1 - notch) * (1 - delta)

# A row patterns where the loop gain exceeds 1, and a sheet of hexagons where it exceeds 2.
for name, needed, ax in zip(tissues, [1, 2], axes, strict=True):
    assert np.array_equal(patterned[name], loop_gain > needed)
    ax.contour(b, h, loop_gain, [needed], colors="black", linestyles="dashed")
figure.savefig("lateral_inhibition.png")
