"""Can a gradient draw a straight boundary across irregular, unequal cells?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxfilter as jf

jf.configure()
random = np.random.default_rng(0)

# Cells of about 10 µm, scattered about a lattice. With real data, use jf.load_tissue.
length, width, cell = 400.0, 160.0, 10.0
lattice = np.mgrid[cell / 2 : length : cell, cell / 2 : width : cell].reshape(2, -1).T
centres = lattice + random.uniform(-0.4 * cell, 0.4 * cell, lattice.shape)
tissue = jf.delaunay(centres, physical=True).with_unit("µm")
x = centres[:, 0]

# The first 40 µm make the morphogen. Each cell degrades it at a rate of its own.
D, decay, production, source_width = 3.0, 3e-4, 1e-3, 40.0
source = production * (x < source_width)
rates = decay * random.gamma(shape=1 / 0.3**2, scale=0.3**2, size=tissue.shape)
model = jf.load_model("source-diffusion-decay").with_params(D=D, decay=decay, source=source.mean())
c = np.asarray(jf.solve(model, tissue, {"source": source, "decay": rates}).state["c"])

# The gradient in a uniform medium with closed ends, beyond the source, in closed form.
reach = np.sqrt(D / decay)
scale = production / decay * np.sinh(source_width / reach) / np.sinh(length / reach)
exact = scale * np.cosh((length - x) / reach)

# The position that each cell would infer from its own concentration, against where it is.
middle = (x > 100) & (x < 300)
inferred = length - reach * np.arccosh(c[middle] / scale)
offset = inferred - x[middle]
print(f"{tissue.size} cells, whose degradation rates vary by {rates.std() / rates.mean():.0%}")
print(f"Concentrations scatter by {np.std(c[middle] / exact[middle]):.1%} about the closed form")
print(f"Inferred positions scatter by {offset.std():.1f} µm, and shift by {offset.mean():.1f} µm")

figure, axes = plt.subplots(2, 2, figsize=(11, 5.4), layout="constrained")
threshold = scale * np.cosh((length - 200) / reach)
jf.plot.pattern(tissue, rates / decay, ax=axes[0, 0], label="rate / mean")
jf.plot.pattern(tissue, c, ax=axes[0, 1], label="concentration")
jf.plot.pattern(tissue, 1.0 * (c > threshold), ax=axes[1, 0], label="gene on")
beyond = np.argsort(x)[np.sort(x) > source_width]
axes[1, 1].semilogy(x, c, ".", markersize=4, label="cells")
axes[1, 1].semilogy(x[beyond], exact[beyond], "k", linewidth=1, label="uniform medium")
axes[1, 1].set(xlabel="position (µm)", ylabel="concentration")
axes[1, 1].legend()
titles = ["Degradation", "Morphogen", "Cells above a threshold", "The gradient"]
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set_title(title)
figure.savefig("irregular_tissue.png")

# Check against the closed form: only cells within half a cell of the boundary take the wrong fate.
assert np.allclose(c[middle], exact[middle], rtol=0.05)
is_wrong = (c > threshold) != (x < 200)
assert np.all(np.abs(x[is_wrong] - 200) < cell / 2)
