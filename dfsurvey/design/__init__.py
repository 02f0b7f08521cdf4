"""Build and validate a design from the user's tables."""

from dfsurvey.design.design import DualFrameDesign, svrepdesign, svydesign

__all__ = ["DualFrameDesign", "svrepdesign", "svydesign"]
