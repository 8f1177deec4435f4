"""As much of Gradio as the settings and the Calibrations tab use."""

import functools
from contextlib import nullcontext


class Control(nullcontext):
    def __init__(self, page, kind, first=None, **properties):
        super().__init__(self)
        self.kind, self.value = kind, first
        vars(self).update(properties)
        page[properties.get("elem_id", kind).removeprefix("optimized_sigmas_")] = self

    def click(self, function, inputs=(), outputs=()):
        self.action = function, inputs, outputs

    load = click

    def press(self):
        function, inputs, outputs = self.action
        results = function(*(control.value for control in inputs))
        for control, result in zip(outputs, results, strict=True):
            vars(control).update(result if isinstance(result, dict) else {"value": result})


class Gradio(dict):
    """The controls that were made, by their id."""

    def members(self):
        kinds = "Accordion Blocks Button Dataframe Dropdown Radio Row Slider Textbox"
        return {kind: functools.partial(Control, self, kind) for kind in kinds.split()} | {
            "update": dict
        }
