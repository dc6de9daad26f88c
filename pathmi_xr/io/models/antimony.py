"""Full Antimony, translated to SBML by the `antimony` package.

The package keeps global state and expands modules without a limit, so it runs in a process of
its own, under a cap on time and memory.
"""

import re
import subprocess
import sys

from ...errors import ModelError, shorten
from ...model.limits import ANTIMONY_BYTES, ANTIMONY_SECONDS, MAX_FILE_BYTES
from .text import normalize

_TRANSLATOR = f"""
import sys
import antimony
try:
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, ({ANTIMONY_BYTES}, {ANTIMONY_BYTES}))
except (ImportError, ValueError, OSError):
    pass
failed = antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) < 0
text = antimony.getLastError() if failed else antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.buffer.write(text[:{MAX_FILE_BYTES + 1}].encode("utf-8", "replace"))
sys.exit(3 if failed else 0)
"""


def to_sbml(text: str, reason: str) -> str:
    """The SBML of an Antimony model. `reason` says why the text was taken for Antimony."""
    text = normalize(text)
    if re.search(r'\bimport\s*+("|/\*|$)', text, re.MULTILINE):
        raise ModelError(f"{reason}; 'import' is not supported, so paste the other model in.")
    limits = (
        f"{reason}, and as Antimony it passes the limit of {ANTIMONY_SECONDS} s, "
        f"{ANTIMONY_BYTES // 10**9} GB or {MAX_FILE_BYTES // 10**6} MB of SBML; simplify it."
    )
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _TRANSLATOR],
            input=(text + "\n").encode("utf-8", "replace"),
            capture_output=True,
            timeout=ANTIMONY_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ModelError(limits) from None
    output = done.stdout.decode()
    if done.returncode == 3:
        raise ModelError(f"{reason}, and Antimony cannot read it: {shorten(output, 400)}")
    if done.returncode or len(output) > MAX_FILE_BYTES:
        raise ModelError(limits)
    return output
