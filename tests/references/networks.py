"""Networks that the tests and the benchmarks share."""

import tomllib
from pathlib import Path

import numpy as np

import pathmi_xr as pm

CASES = tomllib.loads(Path(__file__).with_name("exact.toml").read_text())
RATES = tomllib.loads(Path(__file__).with_name("rates.toml").read_text())
TEXTBOOK = tomllib.loads(Path(__file__).with_name("textbook.toml").read_text())
EXTENDED = tomllib.loads(Path(__file__).with_name("extended.toml").read_text())
MEASURED = tomllib.loads(Path(__file__).with_name("measured.toml").read_text())
#: A gene that makes Y while it is on, and its rate from On to Y in closed form, by (a, b, c).
TELEGRAPH = "Off -> On; a*Off\nOn -> Off; b*On\nOn -> On + Y; c*On\nOff = 1; a = %g; b = %g; c = %g"
TELEGRAPH_RATES = {(1, 1, 1): 0.320493, (0.3, 0.5, 4): 0.721248}
#: With b = 1, by c: the best a, and the rate there.
TELEGRAPH_OPTIMA = {10: (1.448, 1.89028), 1: (0.7321, 0.327526)}
RECEPTOR = """
    -> L; 2
    L -> ; 0.5*L
    R -> B; 0.3*L*R
    B -> R; B
    B -> P; 2*B
    P -> R; P
    P -> P + Y; 4*P
    Y -> ; Y
    R = 10; L = 4
"""


def cascade(length, count=10):
    """S0 makes S1, which makes S2, and so on."""
    lines = [f"-> S0; {count / 10}", "S0 -> ; 0.1*S0"]
    for i in range(1, length):
        lines += [f"S{i - 1} -> S{i - 1} + S{i}; S{i - 1}", f"S{i} -> ; S{i}"]
    return pm.network("\n".join(lines + [f"S{i} = {count}" for i in range(length)]))


#: Networks that strain a filter, each with its source, target and horizon.
HARD = {
    "antithetic feedback": (
        "-> Z1; 10\nX -> X + Z2; X\nZ1 + Z2 -> ; 50*Z1*Z2\n"
        "Z1 -> Z1 + M; Z1\nM -> ; M\nM -> M + X; 2*M\nX -> ; X",
        *(["M"], ["X"], 50),
    ),
    "choice among five": (
        "".join(f"U -> S{i}; 1000*U\n" for i in range(1, 6))
        + "-> Y; S1 + 2*S2 + 3*S3 + 4*S4 + 5*S5\nU = 1",
        *([f"S{i}" for i in range(1, 6)], ["Y"], 20),
    ),
}


def tangle(species, reactions):
    """Births and deaths, and random conversions, bindings and repressions, from S0 to the last."""
    rng, last = np.random.default_rng(0), species - 1
    lines = [f"-> S{i}; 1\nS{i} -> ; 0.2*S{i}\nS{i} = 5" for i in range(species)]
    lines += ["S0 -> S0 + S1; S0", f"S1 -> S1 + S{last}; S1"]
    for k in range(reactions - 2 * species - 2):
        a, b, c = (f"S{i}" for i in rng.choice(np.arange(1, last), 3, replace=False))
        kinds = f"{a} -> {b}; {a}/20", f"{a} + {b} -> {c}; {a}*{b}/100", f"-> {a}; 1/(3 + {b}^2/8)"
        lines.append(kinds[k % 3])
    return pm.network("\n".join(lines))


def chemotaxis(size, clusters):
    """The model of Reinhardt, Tkačik and ten Wolde (Phys. Rev. X 13:041017, 2023), as text.

    A cell swims at the velocity v in a gradient g of the ligand c. Cm counts its clusters, of
    `size` receptors each, that carry m methyl groups. They start as if adapted to the first c.
    """

    def activity(m):
        binding = f"{size}*log((1 + c/18)/(1 + c/2900))"
        return f"1/(1 + exp({binding} + {size - 2 * m}))"

    groups = range(4 * size + 1)
    odds = np.exp(2.0 * np.array(groups) - size) * ((1 + 100 / 2900) / (1 + 100 / 18)) ** size
    methylation = 0.1 / (1 + odds)
    demethylation = 0.2 * odds / (1 + odds)
    shares = np.append(1, np.cumprod(methylation[:-1] / demethylation[1:]))
    counts = np.diff(np.round(clusters * shares.cumsum() / shares.sum()), prepend=0)
    lines = [
        "v ~ ornstein_uhlenbeck(0, sqrt(157.1), 1/0.862)",
        "c' = g/1000*c*v",
        "g = 0.2; c = 100; Y = 8333; Yp = 1667",
        "active := " + " + ".join(f"a{m}*C{m}" for m in groups),
        f"Y -> Yp; 6*Y*active/{clusters}",
        "Yp -> Y; 10*Yp",
    ]
    for m in groups:
        lines += [f"a{m} := {activity(m)}", f"C{m} = {counts[m]:.0f}"]
        if m:
            lines.append(f"C{m - 1} -> C{m}; 0.1*(1 - a{m - 1})*C{m - 1}")
            lines.append(f"C{m} -> C{m - 1}; 0.2*a{m}*C{m}")
    return "\n".join(lines)
