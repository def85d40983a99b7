"""Every job gives the same answer in any units, order and precision, or says that it cannot."""

import contextlib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf
from tests.invariance.corpus import CASES, Units, variants, written

WAVE = np.cos(2 * np.pi * np.arange(16) / 16)


def compare(name, job, rtol=1e-6, seeds=range(4)):
    """`job` gives pairs of a result and its unit. The plain model is tested elsewhere."""
    case = CASES[name]
    plain = Units.none(case)
    expected = job(case, written(name, plain), plain)
    with contextlib.closing(variants(name, seeds)) as each:
        for model, units, dtype in each:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                found = job(case, model, units)
            for key, (value, unit) in found.items():
                right = np.asarray(expected[key][0])
                if right.dtype.kind not in "fc":
                    assert np.array_equal(value, right), (key, units)
                    continue
                assert np.finfo(getattr(value, "dtype", dtype)).dtype == dtype, key
                size = np.abs(right[np.isfinite(right)]).max(initial=0)
                if dtype == np.float32 and size and not 1e-34 < size * unit < 3e38:
                    assert any("float32" in str(w.message) for w in said), key
                    continue
                allowed = max(rtol, 3e-4 * (dtype == np.float32))
                value = np.asarray(value).astype(right.dtype) / unit
                assert_allclose(value, right, allowed, allowed * size, err_msg=f"{key}: {units}")


def analysis(case, model, units):
    filt, path = jf.analyze(model, units.ring()), (case.readout, case.input)
    size, time = units.states[case.readout], units.time
    gain = size / units.input
    noise = [{case.input: units.input * time**0.5}]
    return {k: (filt.steady_state[k], unit) for k, unit in units.states.items()} | {
        "status": (int(filt.status), 1),
        "totals": (len(filt.conserved), 1),
        "growth": (filt.growth_rate().max(), 1 / time),
        "gain": (filt.gain(*path), gain),
        "at a frequency": (filt.gain(*path, frequency=0.7 / time), gain),
        "step": (filt.step_response(*path, 1.3 * time), gain),
        "peak": (filt.passband(*path).peak_wavelength, units.length),
        "variance": (filt.variance(case.readout, noise), size**2),
    }


@pytest.mark.slow_except("brusselator")
@pytest.mark.parametrize("name", CASES)
def test_analyze(name):
    compare(name, analysis)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brusselator", "polarity", "epidemic"])
def test_units_written_as_numbers(name):
    case = CASES[name]
    expected = analysis(case, written(name, Units.none(case)), Units.none(case))
    units = Units.drawn(case, 0)
    for key, (value, unit) in analysis(case, written(name, units, as_numbers=True), units).items():
        assert_allclose(np.asarray(value) / unit, expected[key][0], 1e-6, 1e-12, err_msg=key)


@pytest.mark.slow_except("brusselator")
@pytest.mark.parametrize("name", CASES)
def test_sweep(name):
    def job(case, model, units):
        values = {case.input: np.linspace(*case.swept, 60) * units.input}
        path = {"readout": case.readout, "input": case.input}
        found = jf.sweep(
            model, units.ring(), values, measures=["steady_state", "peak_gain"], **path
        )
        states = {k: (found.steady_state.sel(state=k).values, c) for k, c in units.states.items()}
        return states | {
            "status": (found.status.values, 1),
            "gain": (found.peak_gain.values, units.states[case.readout] / units.input),
        }

    compare(name, job)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brusselator", "polarity", "goodwin in a flow"])
def test_solve(name):
    def job(case, model, units):
        field = model.params[case.input] * (1 + 0.05 * WAVE)
        found = jf.solve(model, units.ring(), {case.input: field})
        states = {k: (found.state[k], unit) for k, unit in units.states.items()}
        return states | {"growth": (float(found.growth_rate), 1 / units.time)}

    compare(name, job, seeds=(0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brusselator", "toggle", "polarity", "epidemic"])
def test_simulate(name):
    def job(case, model, units):
        initial = {k: model.start[k] * (1 + 0.5 * WAVE) for k in model.states}
        found = jf.simulate(model, units.ring(), times=[10 * units.time], initial=initial)
        return {k: (found.state[k], unit) for k, unit in units.states.items()}

    compare(name, job, 3e-3, seeds=(0, 1))


@pytest.mark.slow_except("brusselator")
@pytest.mark.parametrize("name", ["brusselator", "goodwin in a flow"])
def test_faint_noise_is_no_noise(name):
    case = CASES[name]
    units = Units.drawn(case, 0)
    model = written(name, units)
    initial = {k: unit * (1 + 0.5 * np.sign(WAVE)) for k, unit in units.states.items()}
    given = {"times": np.array([0.3, 3, 10]) * units.time, "initial": initial}
    noise = [{case.input: 1e-9 * units.input * units.time**0.5}]
    noisy = jf.simulate(model, units.ring(), noise=noise, **given)
    for state, field in jf.simulate(model, units.ring(), **given).state.items():
        assert_allclose(noisy.state[state], field, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.onset])
def test_onset(name):
    def job(case, model, units):
        parameter, ends = case.onset
        unit = units.input if parameter == case.input else 1
        medium = jf.continuum([0.1 / units.length * (name == "polarity"), 5 / units.length])
        found = jf.onset(model, medium, parameter, np.multiply(ends, unit))
        results = {
            "kind": (found.kind, 1),
            "value": (found.value, unit),
            "wavelength": (found.wavelength, units.length),
            "frequency": (found.frequency, 1 / units.time),
            "supercritical": (found.supercritical, 1),
        }
        if found.supercritical and name != "polarity":
            past = float(found.value) + 1e-3 * unit * (ends[1] - ends[0])
            results["amplitude"] = found.amplitude(case.readout, past), units.states[case.readout]
        return results

    compare(name, job, 1e-5)


@pytest.mark.slow
def test_fit_and_sensitivity():
    def job(case, model, units):
        path = {"readout": case.readout, "input": case.input}
        gain, tissue = units.states[case.readout] / units.input, units.ring(64)
        target = jf.Wavelength(8 * units.length, peak_gain=6 * gain)
        found = jf.fit(model, tissue, target, free={"b": (1, 4), "D": (1, 20)}, **path)
        ranked = jf.sensitivity(model, tissue, **path)
        return {k: (v, 1) for k, v in found.params.items()} | {
            "success": (found.success, 1),
            "share": (found.outcomes[0].achieved["variance_share"], 1),
            "sensitivity": (ranked["wavelength"]["D"], 1),
        }

    compare("brusselator", job, 2e-3, seeds=(0, 1))


@pytest.mark.slow
def test_invert():
    def job(case, model, units):
        filt, size = jf.analyze(model, units.ring()), units.states["u"]
        wanted, bounds = size * (2.7 + 0.2 * WAVE), (0, 3.3 * units.input)
        linear = jf.invert(filt, "u", "a", wanted)
        full = jf.invert(filt, "u", "a", wanted, nonlinear=True, bounds=bounds)
        return {"linear": (linear.prepattern, units.input), "full": (full.pattern, size)}

    compare("toggle", job, 1e-3, seeds=(0,))
