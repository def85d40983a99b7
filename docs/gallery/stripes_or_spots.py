"""What decides whether a tissue makes stripes or spots?"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import skew

import jaxfilter as jf

jf.configure()
D = 16.0
brusselator = jf.load_model("brusselator").with_params(D=D)
medium = jf.continuum([0, 3])
sheet = jf.grid((48, 48), "periodic", spacing=0.8, physical=True)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for a, ax in zip([2.5, 4.0, 6.0], axes, strict=True):
    # Raise b until the uniform state gives way, and predict the pattern 2% past that point.
    model = brusselator.with_params(a=a)
    onset = jf.onset(model, medium, "b", (1, 10))
    b = 1.02 * float(onset.value)
    (predicted,) = onset.patterns("u", b)
    print(f"a = {a}: {onset.kind} onset at b = {onset.value:.2f}, then {predicted}")

    # Grow the pattern from small random differences, with the full equations.
    course = jf.simulate(model.with_params(b=b), sheet, times=[1500], perturbation=0.01, seed=0)
    u = course.state["u"][-1]
    jf.plot.pattern(sheet, u, ax=ax, label="u", scale_bar=False)
    ax.set_title(f"a = {a}: {predicted} predicted")

    # Check the threshold and the wavelength against the Brusselator's closed forms.
    assert np.isclose(onset.value, (1 + a / np.sqrt(D)) ** 2)
    assert np.isclose(onset.wavelength, 2 * np.pi * np.sqrt(np.sqrt(D) / a))

    # Check the prediction. Spots are a few high values, holes a few low, and stripes are even.
    skewness = skew(u, axis=None)
    assert np.ptp(u) > 0.1 * a
    assert predicted == ("spots" if skewness > 0.4 else "holes" if skewness < -0.4 else "stripes")

figure.savefig("stripes_or_spots.png")
