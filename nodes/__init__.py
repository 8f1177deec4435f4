"""The ComfyUI side: nodes and dropdown entries. Ids and input order are frozen once released."""

from typing import Any

from .calibration import (
    Calibrate,
    CalibrationFromText,
    LoadCalibration,
    ManageCalibrations,
    SaveCalibration,
)
from .compare import CompareSamplers
from .dropdowns import register_dropdown_entries
from .measure import MeasureFrames, MeasureRun, MeasureSettings
from .optimize import FamilySigmas, OptimizedSampler, OptimizedSigmas, SigmasOptions, TwoModelSigmas
from .plot import PlotSigmas
from .resample import ResampleSigmas
from .speed_up import SpeedUp
from .text import SigmasFromText, SigmasToText

_MENU = "sampling/optimized sigmas"
# By menu, each node's id, class and name. web/search.js ranks the first menu's nodes first.
_MENUS: dict[str, dict[str, tuple[Any, str]]] = {
    _MENU: {
        "OptimizedSigmasSpeedUp": (SpeedUp, "Speed Up"),
        "OptimizedSigmasCalibrate": (Calibrate, "Calibrate Sampler"),
        "OptimizedSigmas": (OptimizedSigmas, "Optimized Sigmas (Scheduler)"),
        "OptimizedSigmasCompare": (CompareSamplers, "Compare Samplers"),
    },
    f"{_MENU}/calibrations": {
        "OptimizedSigmasManageCalibrations": (ManageCalibrations, "Manage Calibrations"),
        "OptimizedSigmasSaveCalibration": (SaveCalibration, "Save Calibration"),
        "OptimizedSigmasLoadCalibration": (LoadCalibration, "Load Calibration"),
        "OptimizedSigmasCalibrationFromText": (CalibrationFromText, "Calibration from Text"),
    },
    f"{_MENU}/more": {
        "OptimizedSampler": (OptimizedSampler, "Optimized Sampler (Solver)"),
        "OptimizedSigmasTwoModels": (TwoModelSigmas, "Sigmas for Two Models"),
        "OptimizedSigmasForFamily": (FamilySigmas, "Sigmas by Model Family"),
        "OptimizedSigmasOptions": (SigmasOptions, "Sigmas: the Paper's Options"),
        "OptimizedSigmasPlot": (PlotSigmas, "Plot Sigmas"),
        "OptimizedSigmasResample": (ResampleSigmas, "Resample Sigmas"),
        "OptimizedSigmasToText": (SigmasToText, "Sigmas to Text"),
        "OptimizedSigmasFromText": (SigmasFromText, "Sigmas from Text"),
    },
    f"{_MENU}/measure": {
        "OptimizedSigmasMeasureSettings": (MeasureSettings, "Measure: Settings"),
        "OptimizedSigmasMeasureRun": (MeasureRun, "Measure: Run"),
        "OptimizedSigmasMeasureFrames": (MeasureFrames, "Measure: Frames"),
    },
}
NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS = {}, {}
for _menu, _nodes in _MENUS.items():
    for _id, (_node, _name) in _nodes.items():
        _node.CATEGORY = _menu
        NODE_CLASS_MAPPINGS[_id], NODE_DISPLAY_NAME_MAPPINGS[_id] = _node, _name

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS", "register_dropdown_entries"]
