"""From the settings to a denoiser and the filters: the one place that knows every method."""

from collections.abc import Sequence

from rtdmri_server.engine.settings import EngineSettings
from rtdmri_server.jit.blocks import Blocks
from rtdmri_server.models.qball import QballFilter
from rtdmri_server.models.signal import Baseline
from rtdmri_server.models.tensor import TensorFilter
from rtdmri_server.noise.feedback import Feedback
from rtdmri_server.noise.lmmse import Lmmse
from rtdmri_server.noise.window import Window, radii_for


def window_radii(settings: EngineSettings, spacing_mm: Sequence[float]) -> tuple[int, ...]:
    """Along k, j and i."""
    if settings.denoise.window:
        return tuple(side // 2 for side in reversed(settings.denoise.window))
    return radii_for(spacing_mm, 1 if settings.denoise.method == "state" else 2)


def ghost_slices(settings: EngineSettings) -> int:
    """How many slices beyond its own a slab keeps the state of."""
    return 2 if settings.denoise.method == "state" else 0


def make_denoiser(
    settings: EngineSettings,
    blocks: Blocks,
    window: Window,
    spacing_mm: Sequence[float],
    baseline: Baseline,
) -> Lmmse:
    denoise = settings.denoise
    match denoise.method:
        case "none":
            return Lmmse(blocks, window, "measured")
        case "state":
            return Lmmse(blocks, window, "floor_removed")
        case "feedback":
            order = settings.qball.order
            return Feedback(
                blocks, window, spacing_mm, baseline, denoise.driver, order, denoise.beta
            )
    return Lmmse(blocks, window)


def make_tensor(settings: EngineSettings, blocks: Blocks) -> TensorFilter:
    return TensorFilter(blocks, settings.tensor.weighting == "wls")


def make_qball(settings: EngineSettings, blocks: Blocks, baseline: Baseline) -> QballFilter | None:
    if settings.qball.model == "none":
        return None
    return QballFilter(blocks, baseline, settings.qball.model, settings.qball.order)


def bytes_per_voxel(settings: EngineSettings, volumes: int) -> int:
    """What the slabs hold for a brain voxel, with three volumes' maps in use."""
    order, method = settings.qball.order, settings.denoise.method
    harmonics = (order + 1) * (order + 2) // 2 * (settings.qball.model != "none")
    floats = 130 + 4 * harmonics
    if settings.qball.model == "csa":
        floats += volumes
    if method == "feedback":
        width = settings.denoise.window or (5, 5, 5)
        floats += width[0] * width[1] * width[2] + 50
    return 4 * floats
