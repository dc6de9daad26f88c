"""The checks that are too long for the tests. README.md says how to run them."""

import sys
from pathlib import Path

# The reference cases and the independent solvers are defined once, with the tests.
sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "references"))
