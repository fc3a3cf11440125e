"""A calibration's measured angles against the nominal ones."""

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure

from ..core.data.calibration import Calibration
from ..layers.naming import verdict_colour
from ..layers.overlays import used_views


class AnglePlot(FigureCanvasQTAgg):
    """Measured minus nominal angle, since on a diagonal the errors would be too small to see.

    Without nominal angles, the measured angle of each view.
    """

    def __init__(self, calibration: Calibration, ink: str, paper: str) -> None:
        super().__init__(Figure(figsize=(3, 1.5), layout="constrained", facecolor=paper))
        self.setToolTip("Angles in degrees. The bars are one standard error.")
        self.axes = axes = self.figure.add_subplot(facecolor=paper)
        views, nominal = used_views(calibration), calibration.nominal_angles_deg
        x, y, labels = (
            np.arange(len(calibration.angles_deg)),
            calibration.angles_deg,
            ("view", "angle (°)"),
        )
        if nominal is not None:
            x, y, labels = nominal, y - nominal, ("nominal angle (°)", "measured − nominal (°)")
            axes.axhline(0, color=ink, linewidth=0.5)
        errors = calibration.angle_errors_deg[views]
        colour = verdict_colour(calibration)
        axes.errorbar(x[views], y[views], errors, fmt="o", color=colour, ms=2, lw=0.8, capsize=2)
        axes.set_xlabel(labels[0], color=ink, fontsize=8)
        axes.set_ylabel(labels[1], color=ink, fontsize=8)
        axes.tick_params(colors=ink, labelsize=8)
        axes.spines[:].set_color(ink)
        axes.spines[["top", "right"]].set_visible(False)
