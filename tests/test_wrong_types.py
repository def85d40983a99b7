"""Each argument of each job, given values of the wrong type."""

import inspect

import numpy as np
import pytest

import jaxfilter as jf
from tests import reference

MODEL = reference.model(
    {"x": "u - x + a*x - y + laplacian(x)", "y": "3*x - 2*y + 20*laplacian(y)"}, {"u": 1, "a": 1}
)
TISSUE = jf.ring(16)
FIELD = 1 + 0.01 * np.cos(np.arange(16))
FAMILY = jf.networks(2)


def masked(values):
    return np.ma.masked_array(values, np.arange(len(values)) == len(values) - 1)


# No argument takes these.
NEVER = [object(), b"1", 1j, [[1], [1, 2]], {1: 2}, [None], MODEL.with_params]
NAME = [None, 3, True, ["x"], np.arange(2), MODEL]
NUMBER = [None, "1", True, [1, 2], {}, np.ma.masked, np.ones(2), TISSUE]
COUNT = [*NUMBER, 2.5, np.ma.masked_array(3, True)]
FLAG = [None, "no", 2, 0.5, [], np.ones(2, bool)]
NUMBERS = [None, "1", True, {"x": 1}, ["1", "2"], masked([1.0, 2.0]), MODEL]
CELLS = [None, "1", {"x": 1}, masked(FIELD), MODEL]
PAIR = [None, "12", 1.0, ("1", "2"), (None, 2), (True, False), {1: 0, 2: 0}, masked([1.0, 2.0])]
MAPPING = [None, "u", 1.0, True, [1, 2], ["u"], [("u", 1.0)], FIELD, MODEL]
WEIGHTS = [{"u": value} for value in NUMBER]
NOISE = [None, 3, True, [3], FIELD, MODEL, *WEIGHTS]


def optional(values):
    return [value for value in values if value is not None]


def under(name, values):
    return [*MAPPING, *({name: value} for value in values)]


WRONG = {
    "model": [None, "sox9-bmp-wnt", TISSUE, {"x": "1 - x"}],
    "tissue": [None, 16, (4, 4), MODEL, np.eye(3)],
    "filt": [None, MODEL],
    "family": [None, 3, MODEL, [MODEL]],
    **dict.fromkeys(["readout", "steady", "parameter", "method"], NAME),
    **dict.fromkeys(["throw", "nonnegative", "nonlinear", "log", "competitive"], FLAG),
    **dict.fromkeys(["float64", "cache", "shape_only"], FLAG),
    **dict.fromkeys(["starts", "steps", "seed", "count", "samples", "contact", "nodes"], COUNT),
    **dict.fromkeys(["chunk_size", "diffusing"], COUNT),
    **dict.fromkeys(["tolerance", "memory", "margin", "regularization", "perturbation"], NUMBER),
    **dict.fromkeys(["step", "hill", "peak_ratio", "correlation_time", "volume"], NUMBER),
    **dict.fromkeys(["weight", "wavelength", "peak_gain", "sharpness", "variance"], NUMBER),
    **dict.fromkeys(["shortest", "longest", "value"], NUMBER),
    **dict.fromkeys(["times", "time", "frequency", "wavelengths", "gains"], NUMBERS),
    **dict.fromkeys(["require", "forbid", "readouts"], (None, 3, [3], {"x": 1}, MODEL)),
    "progress": FLAG,
    "input": [*NAME, *WEIGHTS],
    "noise": optional(NOISE)[:2],
    "inputs": under("u", CELLS),
    "initial": under("x", CELLS),
    "held": under("x", [None, 1.0, *((0, v) for v in CELLS), *((v, 1.0) for v in [*CELLS, True])]),
    "values": under("a", NUMBERS),
    "along": under("u", NUMBERS),
    "free": under("a", PAIR),
    "bounds": under("a", PAIR),
    "ranges": under("K", [None, "1", {}, masked([1.0, 2.0])]),
    "between": PAIR,
    "measures": [None, 3, [3], {"mine": 3}, np.arange(2)],
    "store": [3, True, ["a.zarr"], ""],
    "devices": [2, "cpu", ["cpu"]],
    "targets": [None, 8.0, "wavelength", {"wavelength": 8}, [8.0], jf.Wavelength],
    "optimizer": ["adam", 0.1],
    "edges": ["2", True, 2.5, {}, (1, None)],
    "signs": ["A->B", {}, np.ma.masked_array(np.ones((2, 2)), np.eye(2))],
    "cell": ["0", 0.5, True, {}, np.ma.masked_array([0], True)],
    "index": [None, "0", 0.5, True],
    "function": [None, "gain", 3],
}


def escapes(call, right, signature=None, **special):
    """The wrong arguments that it takes, or that give another error than ours."""
    found, messages = [], {}
    for name, parameter in inspect.signature(signature or call).parameters.items():
        values = [*(special[name] if name in special else WRONG[name]), *NEVER]
        if name in ("measures", "wanted", "function"):
            values.pop()  # these take functions
        for value in optional(values) if parameter.default is None else values:
            try:
                call(**right | {name: value})
                found.append(f"{name}={value!r} was taken")
            except jf.JaxfilterError as error:
                messages.setdefault(name, set()).add(str(error))
            except Exception as error:
                found.append(f"{name}={value!r}: {error!r}"[:200])
    # If the other arguments were at fault, two names would share their one message.
    assert len(set(map(frozenset, messages.values()))) >= len(messages) - 1
    return found


BOTH = {"model": MODEL, "tissue": TISSUE}
PATH = {"readout": "x", "input": "u"}
FIT = BOTH | PATH | {"targets": jf.Wavelength(8.0), "free": {"a": (0.1, 1)}}
JOBS = {
    "configure": ({}, {}),
    "analyze": (BOTH, {}),
    "steady_states": (BOTH, {}),
    "samples": ({"bounds": {"a": (1, 2)}, "count": 4}, {}),
    "sweep": (BOTH | PATH | {"values": {"a": [0, 1]}, "measures": "variance"}, {"noise": NOISE}),
    "networks": ({"nodes": 2}, {}),
    "screen": ({"family": FAMILY, "tissue": TISSUE, "wanted": "bandpass"}, {"wanted": NAME}),
    "solve": (BOTH | {"inputs": {"u": FIELD}}, {}),
    "simulate": (BOTH | {"times": [1.0]}, {"noise": NOISE}),
    "linearization_error": (BOTH | {"inputs": {"u": FIELD}, "readout": "x"}, {}),
    "onset": (BOTH | {"parameter": "a", "between": (1, 3)}, {}),
    "fit": (FIT, {}),
    "sensitivity": (BOTH | PATH, {}),
    "Molecular": ({"volume": 1.0}, {}),
}


@pytest.fixture(scope="module")
def filt():
    return jf.analyze(MODEL, TISSUE)


@pytest.mark.parametrize("job", JOBS)
def test_jobs(job):
    right, special = JOBS[job]
    assert not escapes(getattr(jf, job), right, **special)


def test_invert(filt):
    right = PATH | {"filt": filt, "wanted": FIELD, "bounds": (0, 2)}
    assert not escapes(jf.invert, right, wanted=["1", None, {}, MODEL], bounds=PAIR[1:])


@pytest.mark.parametrize(
    "name", [k for k, v in vars(jf.Filter).items() if inspect.isfunction(v) and k[0] != "_"]
)
def test_a_filters_methods(filt, name):
    method, is_noise = getattr(filt, name), name != "apply"
    right = PATH | {"readouts": ["x"], "time": 1.0, "frequency": 1.0}
    right["inputs"] = "u" if is_noise else {"u": FIELD}
    right = {k: v for k, v in right.items() if k in inspect.signature(method).parameters}
    assert not escapes(method, right, **{"inputs": NOISE} if is_noise else {})


@pytest.mark.parametrize(
    ("kind", "right", "special"),
    [
        (jf.Wavelength, {"wavelength": 8.0}, {}),
        (jf.Passband, {"shortest": 4.0, "longest": 8.0}, {}),
        (jf.GainCurve, {"wavelengths": [4, 8], "gains": [1, 2]}, {}),
        (jf.MaxVariance, {"variance": 1.0}, {"noise": NOISE}),
        (jf.Target, {"function": lambda filt: filt.steady_state["x"]}, {"value": NUMBERS}),
    ],
)
def test_targets(kind, right, special):
    def fit(**arguments):
        jf.fit(**FIT | {"targets": kind(**arguments)})

    assert not escapes(fit, right, kind, **special)


@pytest.mark.slow
def test_the_methods_of_results():
    curve = jf.onset(MODEL, TISSUE, "a", (1, 3), along={"u": [1.0, 2.0]})
    for call in (curve.__getitem__, FAMILY.__getitem__, FAMILY.describe):
        assert not escapes(call, {})
    for call in (curve[0].amplitude, curve[0].patterns):
        assert not escapes(call, {"readout": "x", "value": 2.0})
    assert not escapes(curve[0].coefficients, {})
    assert len(list(curve)) == 2 and len(list(FAMILY)) == len(FAMILY)


def test_an_error_names_the_argument_what_it_takes_and_what_it_got():
    with pytest.raises(jf.JaxfilterError, match="throw must be True or False, not 'no'"):
        jf.analyze(MODEL, TISSUE, throw="no")
    with pytest.raises(jf.JaxfilterError, match="times must be a real number or .*, not '10'"):
        jf.simulate(MODEL, TISSUE, times="10")


def test_a_step_has_no_response_before_it(filt):
    before, after = np.asarray(filt.step_response("x", "u", [-1.0, 1.0]))
    assert not before.any() and after.all()
