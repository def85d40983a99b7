"""Can a stable tissue turn random differences between its cells into a regular pattern?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxfilter as jf

jf.configure()
model, tissue = jf.load_model("sox9-bmp-wnt"), jf.grid((64, 64), "periodic")
filt = jf.analyze(model, tissue)
band = filt.passband("sox9", "u")
print(f"Stable: {filt.stable}")
print(f"Peak gain: {band.peak_gain:.1f}, at a wavelength of {band.peak_wavelength:.1f} cells")

# The prepattern: each cell's background production u is drawn independently.
variation = np.random.default_rng(0).normal(size=tissue.shape)
prepattern = 0.01 * variation
predicted = filt.apply("sox9", {"u": prepattern})
solution = jf.solve(model, tissue, {"u": prepattern})

# How much of each field's variation lies in wavelengths near the peak?
is_near_peak = (tissue.wavelengths > 8) & (tissue.wavelengths < 16)
for name, field in {"the prepattern": prepattern, "Sox9": solution.state["sox9"]}.items():
    power = np.abs(np.fft.fft2(field - field.mean())) ** 2
    share = power[is_near_peak].sum() / power.sum()
    print(f"Wavelengths of 8 to 16 cells make {share:.0%} of {name}")

# Compare the filter with the full equations, for weaker and stronger prepatterns.
rest = filt.steady_state["sox9"]
strengths, errors = [0.001, 0.003, 0.01, 0.03], []
for strength in strengths:
    inputs = {"u": strength * variation}
    linear, full = filt.apply("sox9", inputs), jf.solve(model, tissue, inputs).state["sox9"]
    errors.append(100 * np.linalg.norm(linear - full) / np.linalg.norm(full - rest))
    shown = f"{errors[-1]:.1f}%" if errors[-1] < 90 else "over 90%"
    print(f"Prepattern of standard deviation {strength}: the filter is {shown} off")

figure, axes = plt.subplots(2, 3, figsize=(11, 6.6), layout="constrained")
both = np.array([predicted, solution.state["sox9"]])
colours = {"label": "Sox9", "center": float(rest), "limits": (both.min(), both.max())}
jf.plot.pattern(tissue, prepattern, ax=axes[0, 0], label="u")
jf.plot.pattern(tissue, predicted, ax=axes[0, 1], **colours)
jf.plot.pattern(tissue, solution.state["sox9"], ax=axes[0, 2], **colours)
jf.plot.dispersion(filt, ax=axes[1, 0])
jf.plot.gain(filt, "sox9", "u", ax=axes[1, 1])
axes[1, 2].loglog(strengths, errors, "o-")
axes[1, 2].set(xlabel="standard deviation of u", ylabel="error (%)")
titles = ["Prepattern", "The filter's prediction", "The full equations"]
titles += ["Every mode decays", "One band is amplified", "The filter's error"]
for ax, title in zip(axes.flat, titles, strict=True):
    ax.set_title(title)
figure.savefig("prepattern.png")


# Check without jaxfilter: the solution balances the model's equations, written out in NumPy.
def laplacian(field):
    padded = np.pad(field, 1, mode="wrap")
    return padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * field


sox9, bmp, wnt = (np.asarray(solution.state[name]) for name in ("sox9", "bmp", "wnt"))
rates = [
    prepattern + bmp - wnt - (sox9 - 11) ** 3,
    16.9 + prepattern - 1.59 * sox9 - 0.1 * bmp + 2.5 / 1.7**2 * laplacian(bmp),
    13.7 + prepattern - 1.27 * sox9 - 0.1 * wnt + 1.0 / 1.7**2 * laplacian(wnt),
]
assert np.abs(rates).max() < 1e-6

# The pattern's power is greatest inside the passband, and the error vanishes with the input.
power = np.abs(np.fft.fft2(sox9 - sox9.mean())) ** 2
assert min(band.edges) < np.ravel(tissue.wavelengths)[power.argmax()] < max(band.edges)
assert errors == sorted(errors) and errors[0] < 1
