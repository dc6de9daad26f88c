"""The ways in: text, files in any usual encoding and format, and the shipped examples."""

import os
import re
from importlib import resources, util
from pathlib import Path

from ...errors import ModelError, suggestion
from ...model.limits import MAX_FILE_BYTES
from ...model.network import Network
from ...model.values import check_signs, resolve
from ..files import decode, read_bytes
from .antimony import to_sbml
from .conversion import Conversion, convert_powers, report, split_reactions
from .repair import with_repaired_laws
from .slips import (
    warn_of_frozen_parameters,
    warn_of_rate_constants,
    warn_of_two_meanings,
    warn_of_unread_parameters,
)
from .text import FullAntimonyError, parse_text

EXAMPLES = ("feedforward", "two_node", "switch", "promoter")
_INSTALL = 'pip install ".[sbml]" in the package\'s folder, or pip install python-libsbml'


def network(
    text: str,
    *,
    counts_per_unit: float | None = None,
    falling_factorials: bool = False,
    split_reversible: bool | None = None,
    repair_laws: bool = False,
) -> Network:
    r"""Read a network from text: a reaction list, Antimony or SBML.

    What follows a reaction's semicolon is its whole propensity, and not a rate constant. Each
    change that an option makes to the model is reported in a `ConversionWarning`.

    Parameters
    ----------
    text : str
        The model. Its format is told from its content.
    counts_per_unit : float, optional
        The molecules in one unit of substance of an SBML or Antimony model: 6.022e23 for moles.
    falling_factorials : bool
        Whether to turn a deterministic law such as `k*X^2` for `2 X -> Y` into `k*X*(X - 1)`.
    split_reversible : bool, optional
        Whether to make two reactions of one whose law is a forward term minus a backward term. By
        default only SBML is split.
    repair_laws : bool
        Whether to split a law that changes sign, and to keep a reaction from firing without its
        reactants.

    Returns
    -------
    Network
        The network, which is frozen and prints as text that reads back equal.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> A; k1 \n A -> ; k2*A \n k1 = 1; k2 = 0.1")
    >>> net.species, net.parameters
    (('A',), ('k1', 'k2'))
    """
    if not isinstance(text, str):
        raise ModelError(f"Expected text, not {type(text).__name__}; for a file use read_network.")
    _check_size(len(text))
    return _read(
        text, Conversion(counts_per_unit, falling_factorials, split_reversible, repair_laws)
    )


def read_network(
    path: str | os.PathLike[str],
    *,
    counts_per_unit: float | None = None,
    falling_factorials: bool = False,
    split_reversible: bool | None = None,
    repair_laws: bool = False,
    encoding: str | None = None,
) -> Network:
    r"""Read a network from a file that holds a reaction list, Antimony or SBML.

    Parameters
    ----------
    path : str or path-like
        The file. Its format and its encoding are told from its content.
    counts_per_unit : float, optional
        The molecules in one unit of substance of an SBML or Antimony model: 6.022e23 for moles.
    falling_factorials : bool
        Whether to turn a deterministic law such as `k*X^2` for `2 X -> Y` into `k*X*(X - 1)`.
    split_reversible : bool, optional
        Whether to make two reactions of one whose law is a forward term minus a backward term. By
        default only SBML is split.
    repair_laws : bool
        Whether to split a law that changes sign, and to keep a reaction from firing without its
        reactants.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.

    Returns
    -------
    Network
        The network, as `network` gives it.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> from pathlib import Path
    >>> _ = Path("gene.txt").write_text("-> M; 2 \n M -> ; M")
    >>> pm.read_network("gene.txt").species
    ('M',)
    """
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise ModelError("Expected the path of a file; for model text use network(text).")
    conversion = Conversion(counts_per_unit, falling_factorials, split_reversible, repair_laws)
    data = read_bytes(path, MAX_FILE_BYTES)
    try:
        _check_size(len(data))
        text, used = decode(data, encoding)
        net = _read(text, conversion)
    except ModelError as error:
        raise ModelError(f"{Path(path).name}: {error}") from None
    if used == "cp1252" and not encoding:
        # Other code pages put other letters at these bytes, and nothing in a file says which.
        unsure = [name for name, _ in net.values + net.rules if not name.replace("μ", "").isascii()]
        report("Read as Windows-1252; pass encoding=... if these names look wrong", unsure)
    return net


def example(name: str) -> Network:
    """Get one of the networks that come with the package.

    Parameters
    ----------
    name : {"feedforward", "two_node", "switch", "promoter"}
        The first three are from the paper, and the last is a gene that switches on and off.

    Returns
    -------
    Network
        The network. Print it to see its reactions.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> pm.example("feedforward").species
    ('A', 'B', 'C')
    """
    if name not in EXAMPLES:
        raise ValueError(f"Unknown example {name!r}. {suggestion(str(name), EXAMPLES)}")
    return parse_text(
        (resources.files(__package__) / "examples" / f"{name}.txt").read_text("utf-8")
    )


def _read(text: str, conversion: Conversion) -> Network:
    net = _parse(text, conversion)
    net = with_repaired_laws(net) if conversion.repair_laws else net
    check_signs(net, resolve(net))
    warn_of_rate_constants(net)
    return net


def _parse(text: str, conversion: Conversion) -> Network:
    if re.match(r"[\s\ufeff]*+<[?!a-zA-Z]", text):
        return _read_sbml(text.lstrip("\ufeff \t\r\n"), conversion, "This is SBML", False)
    if conversion.counts_per_unit is not None:
        return _read_sbml(text, conversion, "With counts_per_unit, text is Antimony", True)
    try:
        net = parse_text(text)
    except FullAntimonyError as error:
        return _read_sbml(text, conversion, str(error), True)
    warn_of_two_meanings(text, net, antimony=False)
    if text != net.text:  # a model that was read from SBML may print with values to spare
        warn_of_unread_parameters(net, set(net.parameters))
        warn_of_frozen_parameters(net)
    net = split_reactions(net) if conversion.split_reversible else net
    return convert_powers(net, True) if conversion.falling_factorials else net


def _read_sbml(text: str, conversion: Conversion, reason: str, antimony: bool) -> Network:
    if antimony and not util.find_spec("antimony"):
        raise ModelError(
            f"{reason}, which needs the antimony package from the sbml extra: "
            f"{_INSTALL} antimony. It does not exist for Linux on ARM; there, write a plain "
            "reaction list, or export the model as SBML on another machine."
        )
    if not util.find_spec("libsbml"):
        raise ModelError(f"{reason}, which needs the sbml extra: {_INSTALL}")
    from .sbml import parse_sbml

    net = parse_sbml(to_sbml(text, reason) if antimony else text, conversion, antimony=antimony)
    if antimony:
        warn_of_two_meanings(text, net, antimony=True)
    return net


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ModelError(f"The model passes the size limit of {MAX_FILE_BYTES // 10**6} MB.")
