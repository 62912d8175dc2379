"""What a user may change about a family: its link, structural zeros, and censoring."""

from dataclasses import dataclass

from .._messages import check_choice
from .._storage import stored
from .censored import Censored
from .family import Family
from .location_scale import LocationScale
from .mean_links import MEAN_LINKS
from .zeros import Hurdle, TwoPart, ZeroInflated


@stored("family_variant")
@dataclass(frozen=True)
class Variant:
    link: str | None = None
    zeros: str | None = None  # the argument that gave them, "zero" or "hurdle"
    is_censored: bool = False

    def of(self, family: Family, outcome: str) -> Family:
        """Return the changed family, or say why it cannot be changed so."""
        if self.link is not None:
            if not family.links:
                raise ValueError(
                    f"The family of {outcome!r} takes no link=. Leave it out; a UserFamily has "
                    "that argument itself."
                )
            check_choice(f"For the family of {outcome!r}, link", self.link, family.links)
            family = family.with_link(MEAN_LINKS[self.link])
        if self.is_censored:
            if not isinstance(family, LocationScale):
                raise ValueError(
                    f'The censored outcome {outcome!r} needs the family "gaussian" or "student". '
                    "For a skewed measurement write Censored(log(y), side)."
                )
            family = Censored(family)
        return family if self.zeros is None else self._with_zeros(family, outcome)

    def _with_zeros(self, family: Family, outcome: str) -> Family:
        if family.is_positive:
            return TwoPart(family)
        if not family.is_count:
            raise ValueError(
                f"{self.zeros}= needs a family of counts or of positive values, such as "
                f'"poisson" or "gamma", which that of {outcome!r} is not. Choose one, or leave it out.'
            )
        if self.zeros == "zero":
            return ZeroInflated(family)
        if family.has_trials:
            raise ValueError(
                f"With a hurdle, the mean per trial of {outcome!r} would depend on the number of "
                "trials. Use zero= instead."
            )
        return Hurdle(family)

    @property
    def notes(self) -> list[str]:
        """What a report adds to the family's name."""
        notes = [] if self.link is None else [f"{self.link} link"]
        return [*notes, "censored"] if self.is_censored else notes
