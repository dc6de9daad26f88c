"""This checkout's speed against an earlier commit's, with the two taking turns.

python benchmarks/release.py [COMMIT]
"""

import io
import subprocess
import sys
import tarfile
import tempfile

import numpy as np
from common import HERE, SETUPS, in_new_process, table

#: Run in each version: for each job that it is sent, it answers with the seconds taken.
SERVER = """
import sys, common, pathmi_xr as pm
for line in sys.stdin:
    name, method, samples = line.split(",")
    net, horizon, _ = common.SETUPS[name]
    call = (pm.simulate, net) if method == "simulate" else (pm.path_information, net, "A", "C")
    options = {} if method == "simulate" else {"method": method}
    print(common.on_one_core(*call, time=horizon, samples=int(samples), **options)[0], flush=True)
"""
JOBS = [
    *((name, "simulate", 2 * samples) for name, (*_, samples) in SETUPS.items()),
    *((name, "moments", samples // 2) for name, (*_, samples) in SETUPS.items()),
    ("Fig. 2", "exact", 12),
    ("Fig. 2", "particles", 1),
]


def seconds(server, job):
    print(*job, sep=",", file=server.stdin, flush=True)
    return float(server.stdout.readline())


def rows(old, new):
    for job in JOBS:
        rounds = np.array([[seconds(each, job) for each in (old, new)] for _ in range(22)])[1:]
        yield f"{job[1]}, {job[0]}", f"{np.median(rounds[:, 1] / rounds[:, 0]):.2f}"


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else "bc90410"
    archive = subprocess.check_output(["git", "archive", commit, "pathmi_xr"], cwd=HERE.parent)
    with tempfile.TemporaryDirectory() as folder:
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
        with (
            in_new_process(SERVER, PYTHONPATH=folder) as old,
            in_new_process(SERVER, PYTHONPATH=HERE.parent) as new,
        ):
            table(f"Time over that of commit {commit}", ["job", "ratio"], rows(old, new))
