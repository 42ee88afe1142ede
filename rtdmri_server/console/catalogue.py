"""The maps that can be shown, with their units, windows and colours."""

import math
from dataclasses import dataclass

from rtdmri_server.console.scan import Facts, Image

Palette = tuple[tuple[int, int, int], ...]

GREY: Palette = ((0, 0, 0), (255, 255, 255))
HEAT: Palette = ((0, 0, 0), (48, 24, 112), (168, 48, 112), (244, 124, 48), (255, 240, 170))
DIFFUSIVITY = "µm²/ms"


@dataclass(frozen=True)
class Display:
    """How a map is shown. Stored values times `factor` are in `unit`, as is `top`."""

    label: str
    title: str
    topics: tuple[str, ...]
    top: float | None = None
    unit: str = ""
    factor: float = 1.0
    palette: Palette = GREY

    def window_top(self, image: Image, facts: Facts) -> float:
        """The value shown brightest. A rounded one, so that the picture does not flicker.

        An error map has a fixed scale if it has a target, and so darkens as the scan goes on.
        """
        if target := facts.setting(f"stop.{self.topics[0]}"):
            return round_up(4 * target)
        return self.top or round_up(image.bright * self.factor)


DISPLAYS = {
    "color_fa": Display("Colour FA", "Colour FA", ("color_fa",), 0.7),
    "fa": Display("FA", "Fractional anisotropy", ("fa",), 1.0),
    "md": Display("MD", "Mean diffusivity", ("md",), 3.0, DIFFUSIVITY, 1e3),
    "ad": Display("AD", "Axial diffusivity", ("ad",), 3.0, DIFFUSIVITY, 1e3),
    "rd": Display("RD", "Radial diffusivity", ("rd",), 3.0, DIFFUSIVITY, 1e3),
    "gfa": Display("GFA", "Generalised FA", ("gfa",)),
    "s0": Display("Baseline", "Baseline signal", ("s0",)),
    "volume": Display("Raw | Denoised", "Latest volume", ("raw", "denoised")),
    "fa_error": Display("FA error", "Standard error of FA", ("fa_error",), palette=HEAT),
    "odf_error": Display("ODF error", "Relative error of the ODF", ("odf_error",), palette=HEAT),
}


def absence(topic: str, facts: Facts, live: bool) -> str | None:
    """Why a scan will never have a picture on this topic, if it will not."""
    if topic in ("gfa", "odf", "odf_error", "fod") and facts.setting("qball.model") == "none":
        return "No ODFs: qball.model is none"
    if topic in ("tracts", "fod") and not facts.setting("tracking.enabled"):
        return "No streamlines: tracking.enabled is false"
    if topic in ("raw", "denoised") and not live:
        return "Single volumes are shown for the current scan only"
    return None


def round_up(value: float) -> float:
    """The next round number: 1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6 or 8 times a power of ten."""
    if not 1e-30 < value < math.inf:
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    steps = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12)
    return next(float(f"{step * power:.3g}") for step in steps if step * power >= value)
