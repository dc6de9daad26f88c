"""Networks that the tests and the benchmarks share."""

import tomllib
from pathlib import Path

import pathmi_xr as pm

CASES = tomllib.loads(Path(__file__).with_name("exact.toml").read_text())
RATES = tomllib.loads(Path(__file__).with_name("rates.toml").read_text())
#: A gene that makes Y while it is on, and its rate from On to Y in closed form, by (a, b, c).
TELEGRAPH = "Off -> On; a*Off\nOn -> Off; b*On\nOn -> On + Y; c*On\nOff = 1; a = %g; b = %g; c = %g"
TELEGRAPH_RATES = {(1, 1, 1): 0.320493, (0.3, 0.5, 4): 0.721248}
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
