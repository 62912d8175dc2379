"""From the attributes of a stored model, as plain data, to those of the next format."""

from typing import Any

from .._storage import FORMAT_VERSION, TAG


def migrate(attributes: dict[str, Any], version: int) -> dict[str, Any]:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was stored in format {version}, but this release of mixedsurv reads "
            f"formats up to {FORMAT_VERSION}. Upgrade mixedsurv."
        )
    for step in _STEPS[version - 1 :]:
        step(attributes)
    return attributes


def _from_format_1(attributes: dict[str, Any]) -> None:
    state = attributes.get("_state", {})
    if state.get(TAG) == "marginal_fit":
        # The degrees of freedom of t effects were a field of the level's rule.
        dfs = [rule.pop("df") for rule in state["plan"]["rules"]]
        for level, df in zip(state["model"]["levels"], dfs, strict=False):
            if df is not None:
                level["distribution"] = {TAG: "student_effects", "df": df}
    if state.get(TAG) == "skew_fit":
        (effects,) = attributes["random_effects_"].values()
        state["subjects"] = effects["index"]


_STEPS = [_from_format_1]
