"""The receiver's stages behind the search, as blocks, sweeps and stress tests all run them."""

from bitstation.detection.exchange import Detections, Exchange
from bitstation.detection.settling import Settler
from bitstation.detection.step import detect_frames
from bitstation.estimation.step import Estimation
from bitstation.frames.record import Delta, Frame, Frames
from bitstation.link.settings import LinkSettings
from bitstation.runtime.compiling import look_ahead
from bitstation.selection.step import select_frames


def link_stages(settings: LinkSettings) -> Settler:
    """The estimator, selector and detector that `settings` name."""
    estimation = Estimation(
        settings.estimator_stage, settings.geometry, fit_window=settings.fit_window
    )
    return Settler(estimation, settings.selector_stage, settings.keep, settings.detector_stage)


class Pipeline:
    """Estimator → selector → detector ⇄ decoder, for the link that `settings` describe."""

    def __init__(self, settings: LinkSettings) -> None:
        self.stages = link_stages(settings)
        self._exchange = Exchange(
            self.stages,
            settings.layout,
            settings.ldpc,
            algorithm=settings.decoder,
            iterations=settings.iterations,
            passes=settings.passes,
        )

    def detect(self, frames: Frames) -> Detections:
        """Run whichever stages the frames have not passed yet."""
        stages = self.stages
        if frames[0].given_channel is None:
            frames = stages.estimation.estimate(frames)
        if frames[0].given_delta is None:
            frames = select_frames(stages.selector, frames, stages.keep)
        return self._exchange.detect(frames)

    def warm_up(self, example: Frame) -> None:
        """Load the kernels that frames like this one need while their channel is flat and still."""
        # A scout's made-up pattern is refused, and it then goes on with this one.
        pattern = example.window.uniform_pattern(example.antennas, self.stages.keep)
        example = example.replace(given_delta=Delta(pattern))
        with look_ahead():
            example = self.stages.select(example)
        (soft,) = self.stages.linear(Frames([example]))
        self.stages.tune(example, soft, self._exchange.pilots)
        self._exchange.detect(Frames([example.replace(estimated=False)]))
        if example.estimated and not self.stages.detector.is_linear:
            detect_frames(self.stages.detector, Frames([example.replace(memo={})]))
