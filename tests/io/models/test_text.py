import random
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pathmi_xr as pm
from pathmi_xr.io.models.formula import parse_formula
from pathmi_xr.io.models.text import parse_text
from pathmi_xr.model import limits
from pathmi_xr.model.expression import derivative, evaluate
from pathmi_xr.model.printing import format_formula

pytestmark = pytest.mark.quick

CLEAN = "-> A; μ\n2 A -> B; k*A*(A - 1)\nB -> ; 0.5*B\nμ = 2\nk = 0.001\nA = 5\n"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", ";;\n\n\t"),
        ("\n", " # note; with -> signs\n"),
        ("\n", " // note\n"),
        ("\nB", "\n/* two\nlines */ B"),
        ("2 A", "2A"),
        ("2 A", "A + A"),
        ("2 A", "2*A"),
        ("0.001", "1e-3"),
        ("0.001", "1E−3"),
        ("0.5", ".5"),
        ("->", "=>"),
        ("->", "→"),
        ("B -> ;", "B -> ∅;"),
        ("-> A;", "0 -> A;"),
        (" - ", " − "),
        ("*", "×"),
        ("*", " · "),
        (" ", "\u00a0"),
        (" ", "\u202f"),
        ("μ = 2", "\u00b5 = 2"),
        ("\nk = 0.001\n", "; k = 0.001; "),
        ("μ = 2\nk = 0.001\nA = 5", "A = 5\nk = 0.001\nμ = 2"),
    ],
)
def test_spellings_give_the_same_network(old, new):
    assert old in CLEAN
    assert pm.network(CLEAN.replace(old, new)) == pm.network(CLEAN)


def test_model_wrapper():
    assert pm.network(f"model *dimer()\n{CLEAN}\nend\n") == pm.network(CLEAN)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    path = tmp_path / "model.xml"
    path.write_bytes(CLEAN.replace("μ", "\u00b5").replace("\n", "\r\n").encode(encoding))
    assert pm.read_network(path) == pm.network(CLEAN)


def test_another_code_page_is_not_guessed_silently(tmp_path):
    (tmp_path / "greek").write_bytes(CLEAN.encode("cp1253"))
    with pytest.warns(pm.ConversionWarning, match="encoding=.*ì"):
        pm.read_network(tmp_path / "greek")
    assert pm.read_network(tmp_path / "greek", encoding="cp1253") == pm.network(CLEAN)


def test_files_that_are_not_models(tmp_path):
    with pytest.raises(ValueError, match=r"Cannot read.*missing"):
        pm.read_network(tmp_path / "missing")
    (tmp_path / "archive").write_bytes(b"PK\x03\x04\x00\x00\x81\x8d\x01\x00\x01\x00")
    with pytest.raises(ValueError, match="not text"):
        pm.read_network(tmp_path / "archive")
    (tmp_path / "damaged").write_bytes(CLEAN.encode() + b"\0\n" + b"\n" * (len(CLEAN) % 2))
    with pytest.raises(ValueError, match="not text in UTF-8"):
        pm.read_network(tmp_path / "damaged")
    with pytest.raises(ValueError, match=r"network\(text\)"):
        pm.read_network(CLEAN)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("c = 0,5", "decimal comma"),
        ("-> B; min(A, 0,5)", "decimal comma"),
        ("k = 2", "defined twice, first at line 5"),
        ("a1 = a2; a2 = a1", "circular"),
        ("A <-> B; k*A", "two propensities"),
        ("A <-> B; 0,5*A", "two propensities"),
        ("A -> B", "propensity .* is missing"),
        ("A -> B; c = 1", "propensity .* is missing"),
        ("A -> b; k*A", "only by case"),
        ("b = 3", "only by case"),
        ("Z -> B; k*Z", "read, but never set or made"),
        ("-> B; kk", "no value.*Did you mean 'k'"),
        ("c =", "no value"),
        ("B = 1.5", "fractional count"),
        ("B = -1", "cannot be negative"),
        ("-> B; c; c = -1", "negative"),
        ("c = nan", "not a finite"),
        ("c = 1/0", "not a finite"),
        ("c = 1e999", "infinite"),
        ("c = 9^9^9^9", "not a finite"),
        ("1.5 A -> B; k*A", "fractional"),
        ("-> B; k*t", "For the time write 'time'"),
        ("time = 3", "clock"),
        ("at (time > 1) k = 2", "no colon"),
        ("at (time > 1): c = 2", "no value to start from"),
        ("at (time > 1): k = 2; B = 3", "semicolon ends the event"),
        ("at (time > 1), persistant = false: k = 2", "Did you mean 'persistent'"),
        ("B' = A", "a reaction changes too"),
        ("-> B; 2 k", r"products with \*"),
        ("-> B; tahn(A)", "not a function. Did you mean 'tanh?'"),
        ("-> B; __import__(1)", "not a function"),
        ("-> B; A.real", "expected an operator"),
        ("A -> B -> C; 1", "several arrows"),
        ("B := 2*A", "has a rule and is changed"),
        ("c = " + "(" * 500 + "1" + ")" * 500, "depth limit"),
        ("c = " + "-" * 5000 + "1", "depth limit"),
        ("c = 1" + "/2" * 5000, "depth limit"),
        ("c" * 300 + " = 1", "limit of 250"),
    ],
)
def test_errors_name_the_line_and_the_cause(line, cause):
    with pytest.raises(pm.ModelError, match=f"line 7: .*{cause}"):
        pm.network(CLEAN + line)


def test_size_limits():
    doubling = "".join(f"r{i + 1} := r{i} + r{i}\n" for i in range(45))
    for text in (
        CLEAN + "r0 := A\n" + doubling,
        "".join(f"-> S{i}; 1\n" for i in range(limits.MAX_SPECIES + 1)),
        "-> A; 1\n" * (limits.MAX_REACTIONS + 1),
        "#" * (limits.MAX_FILE_BYTES + 1),
        "-> A; 1" + "+1" * (limits.MAX_TERMS + 1),
    ):
        with pytest.raises(pm.ModelError, match="limit"):
            pm.network(text)


def test_awkward_names_simply_work():
    net = pm.network("""
        -> S; lambda
        S -> I; gamma*S
        I -> Sa + in; E*I*N
        in -> ; μ*in
        end -> ; exp*end + exp(0)*end
        lambda = 3; gamma = model; E = 0.5; N = 2; μ = 1; exp = 1; end = 0; model = 1
    """)
    assert pm.network(net.text) == net
    assert float(pm.mean_field(net, time=[40]).counts.sel(species="in")[0]) == pytest.approx(3)
    assert pm.path_information(net, "S", "in", time=5, samples=8, method="exact").status.sum() == 0


def test_boundary_species_rules_and_two_way_reactions():
    net = pm.network("$F + A <-> B; F*A, rate\nrate := 2*B\ntotal := A + B\nF = 3; A = 7")
    counts = pm.simulate(net, time=3, samples=5).counts.compute()
    assert net.species == ("F", "A", "B", "rate", "total")
    assert (counts.sel(species="F") == 3).all() and (counts.sel(species="total") == 7).all()
    assert counts.sel(species="B").max() > 0
    assert pm.network(net.text) == net


def test_a_superscript_is_a_power():
    assert pm.network("-> A; 10⁻³*A²+ ½").propensities == (parse_formula("10^-3*A^2 + (1/2)"),)


formulas = st.recursive(
    st.sampled_from(["x", "y", 0.5, 2.0, 1e-7]),
    lambda inner: (
        st.tuples(st.sampled_from(["neg", "not", "exp", "sqrt"]), inner)
        | st.tuples(
            st.sampled_from(["add", "mul", "div", "pow", "lt", "and", "or", "min"]), inner, inner
        )
        | st.tuples(st.sampled_from(["add", "mul", "piecewise"]), inner, inner, inner)
    ),
)


@given(formulas)
def test_formulas_read_back_equal(formula):
    assert parse_formula(format_formula(formula)) == formula


@pytest.mark.parametrize(
    "text",
    [
        "x^3/(2^y + x**y) - sqrt(x)*log(x)",
        "exp(-x)*abs(1 - x) + log10(x) + y^x",
        "min(x^2, 9, 3*x) + max(x, 1) + piecewise(x^2, x > 1, x) + floor(x)",
    ],
)
def test_derivatives(text):
    formula, at = parse_formula(text), {"x": 1.7, "y": 2.5}
    ends = [evaluate(formula, at | {"x": 1.7 + step}) for step in (-1e-6, 1e-6)]
    assert evaluate(derivative(formula, "x"), at) == pytest.approx(
        np.diff(ends)[0] / 2e-6, rel=1e-7
    )


def test_fuzzed_text_gives_a_network_or_our_error():
    pieces = [
        *"AB k;:=+-*/^(),.$#\n\"'<>!&|0129eµ∅²½\0\ud800٣",
        "->",
        "<->",
        ":=",
        "species ",
        "end",
    ]
    pieces += ["model m\n", "min(", "piecewise(", "1e308", "/*", unicodedata.lookup("MINUS SIGN")]
    rng, accepted = random.Random(0), 0
    for _ in range(6000):
        text = list(CLEAN)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choices(pieces, k=rng.randint(0, 2))
        try:
            net = parse_text("".join(text))
        except pm.ModelError:
            continue
        accepted += 1
        assert parse_text(net.text) == net
        assert net._repr_latex_()
    assert accepted > 300
