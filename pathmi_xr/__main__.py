"""`python -m pathmi_xr`: the main job for batch scripts."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import pathmi_xr as pm

from .api.units import information_unit
from .checks import first_of
from .errors import suggestion
from .estimators.registry import ESTIMATORS
from .filters import registry
from .io.models.reading import EXAMPLES


def _setting(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pathmi_xr",
        description="The rates of path mutual information and transfer entropy between species.",
        epilog="Exit status: 0 if all is well, 1 if samples failed, 2 for bad input, 3 if the disk "
        "or the memory gave out, 4 for a fault in this program, 5 if the rate has not converged, "
        "130 if interrupted.",
    )
    add = parser.add_argument
    add("model", help=f"a text, Antimony or SBML file, or one of: {', '.join(EXAMPLES)}")
    add("--source", required=True, nargs="+", help="species, signals, reactions or measurements")
    add("--target", required=True, nargs="+", help="more of the same")
    add("--given", nargs="+", default=[], help="species that both observers also see")
    add(
        "--precision",
        type=float,
        help="find the rates to this relative standard error, choosing all else",
    )
    add("--max-work", type=float, metavar="X", help="as in Python")
    add("--time", type=float, help="the horizon (default: 200)")
    add("--samples", type=int, help="the number of paths (default: 1000)")
    add("--start", choices=["initial", "stationary"])
    add("--method", choices=list(registry.FILTERS))
    add("--estimator", choices=list(ESTIMATORS))
    add("--observe", choices=["counts", "reactions"], default="counts")
    add("--seed", type=int, default=0)
    add("--burn-in", type=float, help="when rates start (default: a quarter of the horizon)")
    for name in ("max_events", *registry.options(), "counts_per_unit"):
        add("--" + name.replace("_", "-"), type=_setting, metavar="X", help="as in Python")
    add("--falling-factorials", action="store_true", help="turn k*X^2 into k*X*(X-1)")
    add("--repair-laws", action="store_true", help="make deterministic laws stochastic")
    add(
        "--save",
        metavar="FILE.nc",
        help="keep the rates, or without --precision every path; resumes if interrupted",
    )
    add("--bits", action="store_true", help="report and save information in bits, not nats")
    add("--restart", action="store_true", help="discard the leftovers of an interrupted --save")
    add("--quiet", action="store_true", help="show no progress")
    add("--version", action="version", version=pm.__version__)
    return parser


def _network(options: argparse.Namespace) -> pm.Network:
    names = "counts_per_unit", "falling_factorials", "repair_laws"
    conversion = {name: getattr(options, name) for name in names}
    if Path(options.model).exists():
        return pm.read_network(options.model, **conversion)
    if options.model not in EXAMPLES:
        hint = suggestion(options.model, EXAMPLES)
        raise ValueError(f"{options.model!r} is neither a file nor an example. {hint}")
    return pm.network(pm.example(options.model).text, **conversion)


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _rates(options: argparse.Namespace) -> xr.Dataset:
    names = "time", "samples", "start", "estimator", "max_events", *registry.options()
    by_hand = _given(options, *names)
    net = _network(options)
    source = ",".join(options.source)
    target = ",".join(options.target)
    shared = _given(options, "observe", "seed", "method", "max_work")
    shared["given"] = ",".join(options.given)
    if options.precision is not None:
        name = first_of(by_hand | _given(options, "burn_in"))
        if name is not None:
            raise ValueError(f"--precision chooses --{name.replace('_', '-')} itself; drop one.")
        rates = pm.information_rate(net, source, target, **shared, precision=options.precision)
        rates = pm.in_bits(rates) if options.bits else rates
        if not options.save:
            return pm.compute(rates, progress=not options.quiet)
        pm.save(rates, options.save, resume=not options.restart, progress=not options.quiet)
        return xr.load_dataset(Path(options.save).expanduser())
    by_hand.setdefault("time", 200.0)
    paths = pm.path_information(net, source, target, **shared, **by_hand)
    paths = pm.in_bits(paths) if options.bits else paths
    summary = pm.summarize(pm.stationary_rate(paths, options.burn_in))
    if not options.save:
        return pm.compute(summary, progress=not options.quiet)
    pm.save(paths, options.save, resume=not options.restart, progress=not options.quiet)
    with xr.open_dataset(Path(options.save).expanduser(), chunks={"sample": 10_000}) as saved:
        return pm.summarize(pm.stationary_rate(saved, options.burn_in)).compute()


def _report(rates: xr.Dataset) -> None:
    attrs = rates.attrs
    entropy = rates["transfer_entropy_rate"]
    source = attrs["source"]
    target = attrs["target"]
    rows = {
        "mutual information": rates["mutual_information_rate"],
        f"transfer entropy {source} -> {target}": entropy.sel(direction="forward"),
        f"transfer entropy {target} -> {source}": entropy.sel(direction="backward"),
    }
    if "simultaneous_information_rate" in rates:
        rows["simultaneous information"] = rates["simultaneous_information_rate"]
    if "converged" in rates:
        samples = rates["samples"].item()
        method = rates["method"].item()
        start = rates["burn_in"].item()
        end = start + rates["window"].item()
    else:
        rows["drift (late minus early rate)"] = rates["rate_drift"]
        samples = attrs["samples"]
        start = attrs["window_start"]
        end = attrs["time"]
        method = attrs.get("method") or rates["method"].item()
    given = f" given {attrs['given']}," if "given" in attrs else ""
    print(
        f"Rates in {information_unit(entropy)}s per unit time,{given} with standard errors "
        f"({samples} paths, {method}, t = {start:g} to {end:g})"
    )
    for name, row in rows.items():
        mean = float(row.sel(statistic="mean"))
        sem = float(row.sel(statistic="sem"))
        error = "" if mean == float("inf") else f" +/- {sem:.2g}"
        print(f"  {name:<{max(map(len, rows))}}  {mean:>11.5g}{error}")
    if "converged" in rates:
        print("  converged" if rates["converged"] else "  NOT converged")
    elif rates["failed"]:
        print(f"  {int(rates['failed'])} samples failed")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            rates = _rates(options)
        _report(rates)
        sys.stdout.flush()
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError) as error:
        advice = " The same command will resume." if options.save else ""
        print(
            f"error: {str(error) or 'Out of memory'}.{advice}".replace("?.", "?"), file=sys.stderr
        )
        return 3
    except KeyboardInterrupt:
        return 130
    except Exception:
        traceback.print_exc()
        return 4
    return int(rates["failed"] > 0) if "failed" in rates else 0 if rates["converged"] else 5


if __name__ == "__main__":
    # A batch system's ASCII locale must not lose the results over a Greek name.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    exit_status = main()
    # Output that a full disk refused would fail again as Python exits, and change the status.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(exit_status)
