"""Can one image of a pattern tell how fast two unseen signals diffuse?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxfilter as jf

jf.configure()
model, tissue = jf.load_model("sox9-bmp-wnt"), jf.grid((64, 64), "periodic")
random = np.random.default_rng(0)

# Stand in for an experiment: the full equations with other diffusion rates, a known input, and a
# camera that adds noise. With real data, read both images with jf.load_field.
truth = {"d_b": 6.2, "d_w": 2.5}
stimulus = random.normal(0, 0.005, tissue.shape)
actual = np.asarray(jf.solve(model.with_params(truth), tissue, {"u": stimulus}).state["sox9"])
image = actual + random.normal(0, 0.2 * actual.std(), tissue.shape)

# The fit sees only the stimulus and the image.
free = {"d_b": (0.5, 20), "d_w": (0.5, 20)}
result = jf.fit(model, tissue, jf.Pattern(image, stimulus), readout="sox9", input="u", free=free)
print(f"Success: {result.success}")
for name in free:
    start, found = model.params[name], result.params[name]
    print(f"{name}: started at {start:.1f}, fitted {found:.1f}, truly {truth[name]:.1f}")

before, after = jf.analyze(model, tissue), jf.analyze(result.model, tissue)
figure, axes = plt.subplots(2, 2, figsize=(9, 7.4), layout="constrained")
fields = {
    "The image": image,
    "The fitted model": after.apply("sox9", {"u": stimulus}),
    "The model before the fit": before.apply("sox9", {"u": stimulus}),
}
colours = {"label": "Sox9", "center": image.mean(), "limits": (image.min(), image.max())}
for (title, field), ax in zip(fields.items(), axes.flat, strict=False):
    jf.plot.pattern(tissue, field, ax=ax, **colours)
    ax.set_title(title)
for label, filt in {"before": before, "fitted": after}.items():
    jf.plot.gain(filt, "sox9", "u", ax=axes[1, 1], label=label, passband=False)
    print(f"Preferred wavelength, {label}: {filt.passband('sox9', 'u').peak_wavelength:.0f} cells")
axes[1, 1].set_title("Their filters")
figure.savefig("fit_to_image.png")

# Check against the hidden rates, and on a second stimulus that the fit never saw.
assert all(np.isclose(result.params[name], truth[name], rtol=0.03) for name in free)
second = {"u": random.normal(0, 0.005, tissue.shape)}
outcome = jf.solve(model.with_params(truth), tissue, second).state["sox9"]
error = np.std(after.apply("sox9", second) - outcome) / np.std(outcome)
print(f"A second experiment is predicted to {error:.0%}")
assert error < 0.05
