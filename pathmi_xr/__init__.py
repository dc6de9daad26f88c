"""Path mutual information and transfer entropies of stochastic reaction networks.

The methods are those of Moor and Zechner, "Dynamic Information Transfer in Stochastic Biochemical
Networks", called "the paper" throughout, extended to any network.
"""

from .api.capacity import channel_capacity
from .api.fitting import fit_record, likelihood_function
from .api.mean_field import fixed_points, mean_field
from .api.monte_carlo import filter_paths, path_information, simulate
from .api.optimum import maximize_information
from .api.rate import information_flow, information_rate
from .api.records import filter_record, simulate_record
from .api.replay import arguments_of, network_of
from .api.spectra import spectra
from .api.statistics import stationary_rate, summarize
from .api.theory import analytical_information, analytical_rate, gaussian_information, gaussian_rate
from .api.thermodynamics import stationary_information
from .api.units import in_bits
from .errors import (
    ClosureWarning,
    ConvergenceWarning,
    ConversionWarning,
    FailedSampleWarning,
    FitWarning,
    ModelError,
    OptimumWarning,
    ParticleWarning,
    PathmiWarning,
    RecordWarning,
    SharedJumpWarning,
    StartWarning,
    TheoryWarning,
)
from .execution.computing import compute
from .io.models.editing import extend, with_stimulus
from .io.models.reading import example, network, read_network
from .io.tables.traces import read_traces
from .model.network import Network
from .model.values import with_values
from .plots.capacity import plot_capacity
from .plots.curves import plot_paths
from .plots.filters import plot_filter
from .plots.fits import plot_fit
from .plots.flow import plot_flow
from .plots.spectra import plot_spectra
from .plots.sweeps import plot_fixed_points, plot_sweep
from .storage.saving import save
from .version import __version__

__all__ = [
    "ClosureWarning",
    "ConvergenceWarning",
    "ConversionWarning",
    "FailedSampleWarning",
    "FitWarning",
    "ModelError",
    "Network",
    "OptimumWarning",
    "ParticleWarning",
    "PathmiWarning",
    "RecordWarning",
    "SharedJumpWarning",
    "StartWarning",
    "TheoryWarning",
    "__version__",
    "analytical_information",
    "analytical_rate",
    "arguments_of",
    "channel_capacity",
    "compute",
    "example",
    "extend",
    "filter_paths",
    "filter_record",
    "fit_record",
    "fixed_points",
    "gaussian_information",
    "gaussian_rate",
    "in_bits",
    "information_flow",
    "information_rate",
    "likelihood_function",
    "maximize_information",
    "mean_field",
    "network",
    "network_of",
    "path_information",
    "plot_capacity",
    "plot_filter",
    "plot_fit",
    "plot_fixed_points",
    "plot_flow",
    "plot_paths",
    "plot_spectra",
    "plot_sweep",
    "read_network",
    "read_traces",
    "save",
    "simulate",
    "simulate_record",
    "spectra",
    "stationary_information",
    "stationary_rate",
    "summarize",
    "with_stimulus",
    "with_values",
]
