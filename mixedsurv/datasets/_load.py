"""Studies from R's survival package; see data/CREDITS.md."""

from importlib.resources import files

import pandas as pd


def _load(name: str) -> pd.DataFrame:
    with files(__package__).joinpath("data", f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_pbc() -> pd.DataFrame:
    """Load the Mayo Clinic trial in primary biliary cholangitis: 312 patients, a row per visit.

    Returns
    -------
    DataFrame of shape (1945, 18)
        ``id``; the visit time ``year``; follow-up ``years`` with ``status`` (0 censored,
        1 transplant, 2 death) and ``died``; baseline ``trt``, ``age`` and ``female``; the markers
        ``bili``, ``log_bili``, ``log_protime10`` (10 times the log of the prothrombin time),
        ``albumin``, ``log_ast``, ``chol``, ``platelet``, ``hepato``, ``spiders`` and ``ascites``.

    Examples
    --------
    >>> patients = load_pbc().groupby("id").first()
    >>> len(patients), int(patients.died.sum())
    (312, 140)
    """
    return _load("pbc")


def load_kidney() -> pd.DataFrame:
    """Load McGilchrist and Aisbett's catheter infections: 38 patients, two catheters each.

    Returns
    -------
    DataFrame of shape (76, 6)
        ``id``, ``time`` in days, ``status`` (1 infection), ``age``, ``female`` and ``disease``.

    Examples
    --------
    >>> kidney = load_kidney()
    >>> kidney.id.nunique(), int(kidney.status.sum())
    (38, 58)
    """
    return _load("kidney")


def load_cgd() -> pd.DataFrame:
    """Load Fleming and Harrington's recurrent infections in chronic granulomatous disease.

    Returns
    -------
    DataFrame of shape (203, 11)
        ``center``, ``id``, the episode number ``enum``, the interval ``tstart`` to ``tstop`` in
        days and its length ``gap``, ``status`` (1 infection), ``treated``, ``female``, ``age``
        and ``steroids``.

    Examples
    --------
    >>> cgd = load_cgd()
    >>> cgd.id.nunique(), int(cgd.status.sum())
    (128, 76)
    """
    return _load("cgd")


def load_gbsg() -> pd.DataFrame:
    """Load the German Breast Cancer Study Group trial: a row per patient.

    Returns
    -------
    DataFrame of shape (686, 8)
        ``pid``, ``years`` to recurrence, death or censoring, ``status`` (1 event), ``hormon``,
        ``age``, ``nodes``, ``size`` and ``grade``.

    Examples
    --------
    >>> gbsg = load_gbsg()
    >>> len(gbsg), int(gbsg.status.sum())
    (686, 299)
    """
    return _load("gbsg")
