"""Molecular noise, against closed forms and stochastic simulations."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxfilter as jf
from jaxfilter.filtering.filter import guard_of
from jaxfilter.io.models import model_text, parse_model
from jaxfilter.tissue.tissue import geometry_of
from tests import gillespie
from tests.reference import assert_close

NOISE = [jf.Molecular(1000.0)]


def network(reactions, diffusion=(), rest="", **parameters):
    tables = {
        "parameters": parameters,
        "reactions": dict(enumerate(reactions)),
        "diffusion": dict(diffusion),
    }
    lines = [
        f"[{heading}]\n"
        + "".join(f"{'r' * (heading == 'reactions')}{k} = {v!r}\n" for k, v in table.items())
        for heading, table in tables.items()
    ]
    return parse_model("".join(lines) + rest, "test")


POISSON = network(["-> X; b", "X -> ; d*X"], {"X": "D"}, b=3.0, d=0.5, D=2.0)
PREY = network(
    ["-> P; m", "P -> 2 P; b*P", "P + H -> 2 H; P*H", "2 P -> P; P^2/2", "H -> ; H"],
    {"P": 0.2, "H": 1.0},
    m=0.5,
    b=1.0,
)
POINTS = np.random.default_rng(0).random((25, 2)) * 5


@pytest.mark.parametrize(
    "tissue",
    [
        jf.ring(9),
        jf.grid((4, 3), ["fixed", "no-flux"]),
        jf.hexagonal((3, 4), spacing=2, physical=True),
        jf.delaunay(POINTS),
        jf.delaunay(POINTS, physical=True),
        jf.continuum([0, 1, 9]),
        jf.lattice(7, {1: 1.0}),
    ],
    ids=repr,
)
def test_birth_death_and_diffusion_are_poisson(tissue):
    filt, geometry = jf.analyze(POISSON, tissue), geometry_of(tissue)
    assert_close(filt.variance("X", NOISE), np.full(tissue.shape, 6e-3))
    assert_close(filt.covariance(["X"], NOISE).real[..., 0, 0], np.full(tissue.shape, 6e-3))
    if geometry.has_cells:
        assert_close(
            filt.cell_variance("X", NOISE),
            6e-3 / (np.ones(tissue.shape) if geometry.sizes is None else geometry.sizes),
        )
        assert_close(filt.correlation("X", NOISE).ravel(), np.eye(tissue.size)[0])


@pytest.mark.slow_except("reactions0")
@pytest.mark.parametrize(
    "reactions",
    [
        ["A -> B; f*A", "B -> A; r*B"],
        ["A <-> B; f*A; r*B"],
        ["A -> B; f*A - r*B"],
        ["A <-> B; f*(A - B*r/f)"],
    ],
)
def test_a_conserved_pair_is_binomial(reactions):
    alone = jf.analyze(network(reactions, f=1.0, r=3.0), jf.ring(4))
    assert alone.conserved == ["A + B"]
    assert_close(alone.variance("A", NOISE), np.full(4, 2 * 0.75 * 0.25 / 1000))
    mixed = jf.analyze(network(reactions, {"A": 1.0, "B": 0.3}, f=1.0, r=3.0), jf.ring(4))
    assert_close(mixed.variance("A", NOISE), np.array([0.375, 1.5, 1.5, 1.5]) / 1000)


def test_a_difference_that_is_an_amount_is_one_direction():
    hidden = network(["-> S; 1", "S -> ; S", "S -> C; 2*(3 - C)*S", "C -> S; C"])
    plain = network(
        ["-> S; 1", "S -> ; S", "S + E -> C; 2*E*S", "C -> S + E; C"], rest="[start]\nE = 2.0"
    )
    assert_close(*(jf.analyze(model, jf.ring(1)).variance("C", NOISE) for model in (hidden, plain)))


def test_against_the_lyapunov_equation_and_mixed_with_other_inputs():
    filt = jf.analyze(PREY, jf.ring(6))
    assert guard_of(filt).linear.channel().system.is_rational
    exact = []
    for k in jf.ring(6).eigenvalues:
        a = np.array([[-1 + 0.2 * k, -1], [1, k]])
        b = np.array([[3 - 0.4 * k, -1], [-1, 2 - 2 * k]]) / 1000
        exact.append(scipy.linalg.solve_continuous_lyapunov(a, -b))
    assert_close(filt.covariance(["P", "H"], NOISE), exact)
    assert_close(filt.variance("P", NOISE), np.array(exact)[:, 0, 0])
    for method in (filt.variance, filt.cell_variance):
        assert_close(
            method("P", [{"m": 0.1}, *NOISE]), method("P", NOISE) + method("P", [{"m": 0.1}])
        )
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)[:-1] + np.pi / 4000
    power = np.array(filt.power_spectrum("P", NOISE, np.tan(angles))) / np.cos(angles)[:, None] ** 2
    assert_close(power.mean(axis=0) / 2, filt.variance("P", NOISE), 1e-6)


@pytest.mark.slow
def test_against_gillespie():
    volume, copies = 40, 1500

    def rates(n):
        p, h = n
        return [0.5 * volume + 0 * p, p, p * h / volume, p * (p - 1) / 2 / volume, h]

    changes = [(1, 0), (1, 0), (-1, 1), (-1, 0), (0, -1)]
    counts = gillespie.final_counts(rates, changes, [0.2, 1.0], [volume] * 2, 4, 5.0, copies)
    modes = np.fft.fft(counts / volume, norm="ortho")
    filt = jf.analyze(PREY, jf.ring(4))
    for name, weights in zip("PH", modes, strict=True):
        np.testing.assert_allclose(
            weights.var(axis=0),
            filt.variance(name, [jf.Molecular(volume)]),
            3.5 * (2 / copies) ** 0.5,
        )


@pytest.mark.slow_except("24 fixed line")
@pytest.mark.parametrize(
    "tissue", [jf.line(24, "fixed"), jf.delaunay(POINTS, physical=True)], ids=repr
)
def test_the_langevin_equation_has_that_variance(tissue):
    noise = [*NOISE, {"m": 0.02}]
    course = jf.simulate(PREY, tissue, times=np.arange(10, 1500, 2.0), noise=noise, step=0.2)
    ratios = course.state["H"].var(axis=0) / np.array(
        jf.analyze(PREY, tissue).cell_variance("H", noise)
    )
    assert abs(ratios.mean() - 1) < 0.04 and abs(ratios - 1).max() < 0.2


@pytest.mark.slow
def test_hopping_conserves_molecules():
    model = network(["A <-> B; A; B"], {"A": 1.0})
    course = jf.simulate(model, jf.grid((4, 4)), times=[5], noise=NOISE)
    assert course.state["A"].std() > 0.01
    assert (course.state["A"] + course.state["B"]).mean() == pytest.approx(2, 1e-7)


@pytest.mark.slow
def test_sweeps_fits_and_gradients():
    model, tissue = jf.load_model("brusselator"), jf.ring(64)
    measures = ["noise_peak", "noise_wavelength", "noise_peak_ratio", "total_variance"]
    results = jf.sweep(
        model, tissue, {"D": [0.3, 6.0, 9.0]}, readout="u", noise=NOISE, measures=measures
    )
    variances = jf.analyze(model.with_params(D=6.0), tissue).variance("u", NOISE)
    expected = [
        variances.max(),
        tissue.wavelengths[variances.argmax()],
        variances.max() / variances[0],
        variances.sum(),
    ]
    assert_close([results[name][1] for name in measures], expected)
    assert np.isnan(results["noise_peak"][::2]).all()
    fitted = jf.fit(
        model,
        tissue,
        jf.MaxVariance(0.02, noise=NOISE),
        readout="u",
        input="a",
        free={"b": (0.5, 3)},
    )
    assert fitted.success and jf.analyze(fitted.model, tissue).variance("u", NOISE).max() <= 0.02

    def variance(b, volume):
        return jf.analyze(POISSON.with_params(b=b), jf.ring(3)).variance(
            "X", [jf.Molecular(volume)]
        )[1]

    assert_close(jax.grad(variance, (0, 1))(3.0, 100.0), [0.02, -6e-4])


def test_conservation_laws_follow_the_stoichiometry():
    pair = jf.analyze(network(["3 A <-> 2 B; A^3; B^2"]), jf.ring(1))
    assert pair.conserved == ["0.666667*A + B"]
    for leak in ("1e-13*A", "max(A - 1e9, 0)"):
        model = network(["A <-> B; A; B", f"A -> ; {leak}"])
        assert not jf.analyze(model, jf.ring(1), throw=False, steady="nearest").conserved


def test_warnings():
    model = network(["-> X; 1", "X -> ; X"], rest='[equations]\nX = "laplacian(X)"')
    with pytest.warns(UserWarning, match=r"no molecular noise: X: laplacian"):
        jf.analyze(model, jf.ring(3)).variance("X", NOISE)
    few = [jf.Molecular(0.5)]
    for job in (
        lambda: jf.analyze(POISSON, jf.ring(3)).variance("X", few),
        lambda: jf.simulate(POISSON, jf.ring(3), times=[0], noise=few),
        lambda: jf.sweep(
            POISSON,
            jf.ring(3),
            {"b": [3, 300]},
            readout="X",
            noise=few,
            measures=["total_variance"],
        ),
    ):
        with pytest.warns(UserWarning, match=r"few molecules of X \(3\)"):
            job()


@pytest.mark.parametrize(
    ("model", "tissue", "message"),
    [
        (jf.load_model("autoregulation"), jf.ring(3), "only equations"),
        (network(["X <-> B; log(X/B)"]), jf.ring(3), "reaction r0"),
        (network(["-> X; 2*(1 - X)", "-> X; 1"]), jf.ring(3), "rate of r0 is negative"),
        (POISSON, jf.graph(np.array([[0, 1, 0], [2, 0, 1], [0, 1, 0]])), "cannot hop"),
    ],
)
def test_refusals(model, tissue, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.analyze(model, tissue).variance(model.states[0], NOISE)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ("A = B; A", "one arrow"),
        ("A -> B -> C; A", "one arrow"),
        ("A -> B", "one rate"),
        ("A -> B; A; B", "one rate"),
        ("A B -> C; A", "'A B' where a species"),
        ("A + -> C; A", "where a species"),
        ("-2 A -> C; A", "where a species"),
        (" -> ; 1", "neither"),
        ("A -> B; kk*A", "'kk' in the rate of r0"),
        ("A -> B; 2 A", "the rate of r0, at position 3"),
    ],
)
def test_bad_reactions(reaction, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        network([reaction], k=1.0)


def test_ways_to_write_a_reaction():
    model = network(["F + 2A \u2192 0.5*B + (n) C; F*A^2", "\u2205 -> A; 1"], F=2.0, n=3.0)
    assert model.states == ("A", "B", "C") and parse_model(model_text(model), "x") == model
    assert jf.analyze(model, jf.ring(1)).steady_state["A"] == pytest.approx(0.5)
    with pytest.raises(jf.JaxfilterError, match="div"):
        network(["-> A; 1"], {"A": "A^2"})
    with pytest.raises(jf.JaxfilterError, match="Did you mean 'Ab'"):
        network(["-> Ab; 1"], {"Abb": 1})


SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
<model id="m">
<listOfCompartments><compartment id="cell" size="4"/>
<compartment id="core" size="0.5"/></listOfCompartments>
<listOfSpecies><species id="B" compartment="cell" initialConcentration="2"/>
<species id="A" compartment="core" initialConcentration="0"/></listOfSpecies>
<listOfReactions><reaction id="carry">
<listOfReactants><speciesReference species="B"/></listOfReactants>
<listOfProducts><speciesReference species="A"/></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>3</cn><apply><minus/><ci>B</ci><ci>A</ci></apply></apply></math>
</kineticLaw></reaction></listOfReactions></model></sbml>"""


def test_sbml_keeps_its_reactions(tmp_path):
    (tmp_path / "m.xml").write_text(SBML)
    model = jf.load_sbml(tmp_path / "m.xml")
    jf.save_model(model, tmp_path / "m.toml")
    assert "<->" in (tmp_path / "m.toml").read_text() and model.states == ("B", "A")
    filt = jf.analyze(jf.load_model(tmp_path / "m.toml"), jf.ring(1))
    assert_close(filt.variance("B", NOISE), [2 * (8 / 9) * (1 / 9) / 1000])
