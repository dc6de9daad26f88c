"""The default method at one point: what there is to choose from, and how each is put on trial.

Simulated paths are judged on trial paths that are among no result's, and a record on some of its
own cells. Neither depends on the samples that were asked for, or on their chunks. `information`
judges estimates of the information, `beliefs` judges what a filter reports, and `choosing` hands
either to `filters.selection`. `resolution` then checks the model that the chosen filter is given.
"""

from .beliefs import trial_cells
from .choosing import select_at

__all__ = ["select_at", "trial_cells"]
