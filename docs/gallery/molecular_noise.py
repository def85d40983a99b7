"""Can the randomness of chemical reactions alone make a pattern?"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

import jaxfilter as jf

jf.configure()
a, b, D, volume = 2.0, 3.0, 7.0, 20_000.0
model, ring = jf.load_model("brusselator").with_params(a=a, b=b, D=D), jf.ring(64)
noise = [jf.Molecular(volume)]

filt = jf.analyze(model, ring)
variance = np.asarray(filt.variance("u", noise))
peak = variance.argmax()
print(f"Stable: {filt.stable}")
print(f"The noise peaks at a wavelength of {ring.wavelengths[peak]:.1f} cells")
print(f"Its variance there is {variance[peak] / variance[0]:.1f} times the uniform mode's")
print(f"A ripple of that wavelength lasts {-1 / filt.growth_rate()[peak]:.0f} time units")

# Simulate the nonlinear tissue with the same noise, and leave out its first frames.
times = np.arange(0.0, 6000.0)
frames = jf.simulate(model, ring, times=times, noise=noise, seed=0).state["u"][100:]
measured = np.mean(np.abs(np.fft.fft(frames - a, norm="ortho")) ** 2, axis=0)
print(f"Predicted spread of u in a cell: {np.sqrt(variance.mean()) / a:.1%}")
print(f"Simulated spread of u in a cell: {frames.std() / a:.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
jf.plot.kymograph(ring, times[100:250], frames[:150] - a, ax=left, label="u - steady state")
jf.plot.variance(filt, "u", noise, ax=right, label="predicted")
right.plot(ring.wavelengths[1:33], measured[1:33], "kx", label="simulated")
right.legend()
left.set_title("Stripes come and go")
right.set_title("Their wavelength is predictable")
figure.savefig("molecular_noise.png")

# Check without jaxfilter: the linear noise approximation of each mode, written out for SciPy.
u, v = a, b / a
jacobian = np.array([[b - 1, a**2], [-b, -(a**2)]])
changes = np.array([[1, -1, 1, -1], [0, 1, -1, 0]])  # of u and v, by each of the four reactions
reactions = changes @ np.diag([a, b * u, u**2 * v, u]) @ changes.T
for mode in range(64):
    diffusion = 4 * np.sin(np.pi * mode / 64) ** 2 * np.diag([1, D])
    intensity = (reactions + 2 * diffusion * [u, v]) / volume
    covariance = solve_continuous_lyapunov(jacobian - diffusion, -intensity)
    assert np.isclose(variance[mode], covariance[0, 0], rtol=1e-8, atol=0)

# The simulation agrees in every mode, within the scatter of a run of this length.
assert np.allclose(measured, variance, rtol=0.25, atol=0)
