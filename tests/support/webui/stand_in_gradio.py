"""As much of Gradio as the settings, the Speed Up section and the Calibrations tab use."""

import functools
from collections import defaultdict
from contextlib import nullcontext
from types import SimpleNamespace


class Control(nullcontext):
    def __init__(self, page, kind, first=None, **properties):
        super().__init__(self)
        self.kind, self.value, self.actions = kind, first, defaultdict(list)
        vars(self).update(properties)
        for event in ("change", "click", "load", "select"):
            setattr(self, event, functools.partial(self._listen, event))
        page[properties.get("elem_id", kind).removeprefix("optimized_sigmas_")] = self

    def _listen(self, event, function, inputs=(), outputs=(), **options):
        self.actions[event].append((function, inputs, outputs))

    def render(self):
        """The host places an extension's page in its own."""

    def fire(self, event="click"):
        for function, inputs, outputs in self.actions[event]:
            results = function(*(control.value for control in inputs))
            results = [results] if len(outputs) == 1 else results
            for control, result in zip(outputs, results, strict=True):
                vars(control).update(result if isinstance(result, dict) else {"value": result})


class Gradio(dict):
    """The controls that were made, by their id. `page` holds them all, and `tab` is ours."""

    def members(self):
        kinds = "Accordion Blocks Button Dataframe Dropdown Radio Row Slider Textbox"
        context = SimpleNamespace(root_block=Control(self, "page"), block=Control(self, "tab"))
        return {kind: functools.partial(Control, self, kind) for kind in kinds.split()} | {
            "update": dict,
            "context": SimpleNamespace(Context=context),
        }
