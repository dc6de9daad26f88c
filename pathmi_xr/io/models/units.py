"""SBML's units of substance, as the molecules that each species' amount stands for.

SBML never converts between units: a kinetic law changes the number given for each species by its
stoichiometry. So the species that reactions join must be counted alike, and only the others, or a
whole such group, can have a size of their own.
"""

import math
from collections import Counter

import libsbml
import numpy as np

from ...errors import ModelError
from .conversion import report

_AVOGADRO = 6.02214076e23
#: Units further apart than this, such as moles and items, are a slip in a label (empirical).
_WIDEST = 1e9
#: SimBiology defines a molecule as a share of a mole, with an older value of Avogadro's number
#: (empirical).
_AVOGADRO_ERROR = 1e-4


def changed_by(model: libsbml.Model, reaction: libsbml.Reaction) -> list[str]:
    """The species that a reaction names on either side and may change."""
    sides = [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
    species = filter(None, (model.getSpecies(each.getSpecies()) for each in sides))
    return [x.getId() for x in species if not x.getBoundaryCondition() and not x.getConstant()]


def relative_sizes(model: libsbml.Model, counts_per_unit: float | None) -> dict[str, float]:
    """Each species' unit, in that of the model, or else in the commonest among those that react."""
    from scipy.cluster.hierarchy import DisjointSet

    default = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
    units = {x.getId(): x.getSubstanceUnits() or default for x in model.getListOfSpecies()}
    sizes = {unit: _molecules(model, unit) for unit in {*units.values(), model.getExtentUnits()}}
    groups = DisjointSet(units)
    reacting = Counter[str]()
    for reaction in model.getListOfReactions():
        for name in (changed := changed_by(model, reaction)):
            groups.merge(changed[0], name)
            reacting[units[name]] += 1
    base = default if default in reacting or not reacting else reacting.most_common(1)[0][0]
    for unit in sorted(filter(None, sizes)):
        if counts_per_unit is None and sizes[unit] != 1:
            size = sizes.get(base, 0)
            hint = f"={size:.9g}, or a smaller system size" if size > 1 else "=..."
            raise ModelError(
                f"Substance is in {unit!r}, which is moles or another unit that is not a count "
                f"of molecules. State the conversion with counts_per_unit{hint}."
            )
    with np.errstate(all="ignore"):
        scales = {x: float(f"{np.divide(y, sizes.get(base, 1)):.9g}") for x, y in sizes.items()}
    ratios = {name: 1.0 if unit == base else scales[unit] for name, unit in units.items()}
    kept: set[str] = set()
    for group in groups.subsets():
        is_mixed = len({ratios[name] for name in group}) > 1
        if is_mixed or not 1 / _WIDEST <= ratios[min(group)] <= _WIDEST:
            kept |= group
    odd = [(name in kept, f"{name} in {units[name]!r}") for name in units if ratios[name] != 1]
    report(f"Converted to the unit {base!r}", [text for left, text in odd if not left])
    report(
        f"The numbers of these are taken as written, in the unit {base!r}, as other simulators "
        "take them, since their own unit does not fit the model",
        [text for left, text in odd if left],
    )
    return ratios | dict.fromkeys(kept, 1.0)


def _molecules(model: libsbml.Model, unit: str) -> float:
    """The molecules in a unit of substance; NaN for a mass."""
    kinds = dict.fromkeys(("molecule", "molecules"), 1.0)
    kinds |= {"": 1.0, "item": 1.0, "dimensionless": 1.0, "mole": _AVOGADRO, "avogadro": _AVOGADRO}
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return kinds.get("mole" if unit == "substance" else unit, math.nan)
    try:
        size = math.prod(
            math.pow(
                kinds.get(libsbml.UnitKind_toString(part.getKind()), math.nan)
                * (part.getMultiplier() * 10.0 ** part.getScale()),
                part.getExponentAsDouble(),
            )
            for part in definition.getListOfUnits()
        )
    except (OverflowError, ValueError):
        return math.nan
    return 1.0 if abs(size - 1) < _AVOGADRO_ERROR else size
