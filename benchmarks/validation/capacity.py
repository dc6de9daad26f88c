"""Capacities, against channels that are solved numerically and against each other."""

import numpy as np
from forward_backward import CAMERA

import pathmi_xr as pm

from ..common import on_one_core, table, warm_ratio
from ..sections import section

CHANNELS = {
    "One frame": (
        (
            "-> Y; 1 \n x = 1 \n every 1: F ~ normal(10*x/(1 + x), 1)",
            "F",
            [0, 0.01, 0.1, 1, 10, 100],
            1,
        ),
        (1.105318, [0.209, 0, 0.141, 0.307, 0.132, 0.212]),
    ),
    "A counter": (
        ("-> Y; x \n x = 1", "Y", [0, 1, 2, 4, 8], 2),
        (1.064820, [0.324, 0.140, 0.104, 0.152, 0.280]),
    ),
}
DOSES = [0.05, 0.15, 0.5, 1.5]


def capacity(text, target, inputs, time, **options):
    lazy = pm.channel_capacity(pm.network(text), "x", target, inputs=inputs, time=[time], **options)
    return lazy.compute(scheduler="synchronous").squeeze()


def references():
    for name, (channel, (expected, weights)) in CHANNELS.items():
        fine = capacity(*channel, precision=0.003)
        means, errors = np.array([capacity(*channel, seed=x).capacity for x in range(100)]).T
        yield (
            name,
            "{:.4f} ± {:.4f}".format(*fine.capacity.values),
            expected,
            f"{abs(fine.input_probability - weights).max():.3f}",
            (abs(means - expected) <= 1.96 * errors).sum(),
        )


def gene():
    """A dose that switches a gene on, which is seen by its mRNA or by a camera."""
    net = pm.network(CAMERA)
    chosen = pm.extend(net, f"k_on ~ choice({', '.join(map(str, DOSES))})")
    for target in ("M", "F"):
        options = {"inputs": DOSES, "time": np.linspace(0, 20, 6)}
        ds, rough = (
            pm.channel_capacity(net, "k_on", target, method=x, precision=y, **options).compute()
            for x, y in (("exact", 0.01), ("particles", 0.02))
        )
        direct = pm.path_information(
            chosen, "k_on", target, time=[20], samples=8000, method="exact"
        )
        direct = pm.summarize(direct).mutual_information.squeeze().compute()
        mean, uniform = ds.capacity[:, 0], ds.uniform_information[:, 0]
        ordered = (uniform <= mean + 3.5 * ds.capacity[:, 1]).all() and (np.diff(mean) > 0).all()

        def ours(target=target, options=options):
            seconds, found = on_one_core(pm.channel_capacity, net, "k_on", target, **options)
            return seconds / found.samples.item()

        def plain(target=target, options=options):
            own = {"time": options["time"], "samples": 2000, "parameters": {"k_on": DOSES}}
            return on_one_core(pm.filter_paths, net, target, method="exact", **own)[0] / 8000

        shown = ds.capacity[-1], rough.capacity[-1], ds.uniform_information[-1], direct[[0, 2]]
        yield (
            target,
            *("{:.4f} ± {:.4f}".format(*x.values) for x in shown),
            "yes" if ordered and mean.max() <= np.log(len(DOSES)) else "NO",
            f"{warm_ratio(ours, plain, 2) / len(DOSES):.2f}",
        )


@section
def channels():
    header = "Channel", "Capacity", "Expected", "Worst weight", "Covered of 100"
    table("Reference channels", header, references())


@section
def doses():
    header = (
        "Capacity",
        "By particles",
        "Uniform",
        "path_information",
        "In order",
        "Cost over n paths",
    )
    table("A gene at four doses", ("Target", *header), gene())
