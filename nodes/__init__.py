"""The ComfyUI side: nodes and dropdown entries. Ids and input order are frozen once released."""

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

_NODES = {
    "OptimizedSigmasSpeedUp": (SpeedUp, "Speed Up"),
    "OptimizedSigmas": (OptimizedSigmas, "Optimized Sigmas"),
    "OptimizedSampler": (OptimizedSampler, "Optimized Sampler"),
    "OptimizedSigmasOptions": (SigmasOptions, "Optimized Sigmas Options"),
    "OptimizedSigmasTwoModels": (TwoModelSigmas, "Optimized Sigmas (Two Models)"),
    "OptimizedSigmasCalibrate": (Calibrate, "Calibrate Sampler"),
    "OptimizedSigmasSaveCalibration": (SaveCalibration, "Save Calibration"),
    "OptimizedSigmasLoadCalibration": (LoadCalibration, "Load Calibration"),
    "OptimizedSigmasCalibrationFromText": (CalibrationFromText, "Calibration from Text"),
    "OptimizedSigmasPlot": (PlotSigmas, "Plot Sigmas"),
    "OptimizedSigmasCompare": (CompareSamplers, "Compare Samplers"),
    "OptimizedSigmasToText": (SigmasToText, "Sigmas to Text"),
    "OptimizedSigmasFromText": (SigmasFromText, "Sigmas from Text"),
    "OptimizedSigmasForFamily": (FamilySigmas, "Optimized Sigmas (No Model)"),
    "OptimizedSigmasResample": (ResampleSigmas, "Resample Sigmas"),
    "OptimizedSigmasManageCalibrations": (ManageCalibrations, "Manage Calibrations"),
    "OptimizedSigmasMeasureSettings": (MeasureSettings, "Measure: Settings"),
    "OptimizedSigmasMeasureRun": (MeasureRun, "Measure: Run"),
    "OptimizedSigmasMeasureFrames": (MeasureFrames, "Measure: Frames"),
}
NODE_CLASS_MAPPINGS = {node_id: node for node_id, (node, _) in _NODES.items()}
NODE_DISPLAY_NAME_MAPPINGS = {node_id: title for node_id, (_, title) in _NODES.items()}

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS", "register_dropdown_entries"]
