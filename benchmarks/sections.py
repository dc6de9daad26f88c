"""Finding the sections of a folder of benchmarks, and running those that are asked for."""

import argparse
import inspect
import pkgutil
import platform
import warnings
from importlib import import_module
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

import pathmi_xr as pm

#: What a section may take as an argument. None of it is in this repository.
INPUTS = {
    "biomodels": "a folder of SBML files from BioModels",
    "traces": "a folder of the public tables that published.py lists",
    "paper": "a folder of the values that Moor and Zechner published",
    "baseline": "the rate.py of an independent particle filter",
}
_SECTIONS = {}


def section(function):
    """Mark a function that prints some tables. Its arguments without a default are `INPUTS`."""
    _SECTIONS[f"{function.__module__}.{function.__name__}"] = function
    return function


def _needs(function):
    parameters = inspect.signature(function).parameters.values()
    return [x.name for x in parameters if x.name in INPUTS or x.name == "commit"]


def main(package):
    folder = import_module(package)
    for module in pkgutil.iter_modules(folder.__path__):
        if module.name != "__main__":
            import_module(f"{package}.{module.name}")
    sections = {name.removeprefix(f"{package}."): x for name, x in _SECTIONS.items()}
    parser = argparse.ArgumentParser(f"python -m {package}", description=folder.__doc__)
    parser.add_argument("names", nargs="*", help="modules or sections; by default all")
    parser.add_argument("--list", action="store_true", help="name the sections, and run none")
    parser.add_argument("--commit", help="an earlier commit to compare speeds with")
    for name, meaning in INPUTS.items():
        parser.add_argument(f"--{name}", type=lambda x: Path(x).resolve(), help=meaning)
    options = vars(parser.parse_args())
    asked = set(options["names"])
    known = {*sections, *(name.partition(".")[0] for name in sections)}
    if asked - known:
        parser.error(f"there is no {min(asked - known)!r}; --list names the sections")
    warnings.simplefilter("ignore", pm.PathmiWarning)
    print(f"{get_host_cpu_name()}, Python {platform.python_version()}, numba {numba.__version__}")
    for name, function in sorted(sections.items()):
        if asked and asked.isdisjoint((name, name.partition(".")[0])):
            continue
        arguments = {x: options[x] for x in _needs(function)}
        lacking = " and ".join(f"--{x}" for x, value in arguments.items() if value is None)
        if lacking:
            print(f"{name} needs {lacking}")
        elif options["list"]:
            print(name)
        else:
            function(**arguments)
