// Keeps the dropdowns of stored calibrations current, which the editor does only when R is pressed.
import { api } from "../../scripts/api.js"
import { app } from "../../scripts/app.js"
import { pathsOfType } from "./graphs.js"
import { onJobEnd } from "./reports.js"

export const MANAGE = "OptimizedSigmasManageCalibrations"
const DROPDOWNS = { [MANAGE]: "calibration", OptimizedSigmasLoadCalibration: "file" }

const dropdownOf = (node) => node.widgets.find((widget) => widget.name === DROPDOWNS[node.type])

// The first choice is "none".
export const storedLabels = (node) => dropdownOf(node).options.values.slice(1)

async function refresh(type) {
  const definition = (await (await api.fetchApi(`/object_info/${type}`)).json())[type]
  const [values] = definition.input.required[DROPDOWNS[type]]
  for (const path of pathsOfType([type])) {
    // In place, since a Vue node holds on to the list that it was first given.
    const dropdown = dropdownOf(path.at(-1))
    dropdown.options.values.splice(0, Infinity, ...values)
    if ([undefined, null, "none"].includes(dropdown.value)) dropdown.value = values[0]
  }
}

app.registerExtension({
  name: "OptimizedSigmas.stored",
  nodeCreated(node) {
    if (node.comfyClass in DROPDOWNS) refresh(node.comfyClass).catch(console.warn)
  },
  setup() {
    onJobEnd(() => {
      const used = Object.keys(DROPDOWNS).filter((type) => pathsOfType([type]).length)
      for (const type of used) refresh(type).catch(console.warn)
    })
  },
})
