// An image that was made through the API has no workflow to hold its plans, so they lie beside its
// graph. The editor builds a workflow from that graph, and this hands the plans on to it.
import { app } from "../../scripts/app.js"
import { getPngMetadata, getWebpMetadata } from "../../scripts/pnginfo.js"

const FIELD = "optimized_sigmas"
const READERS = { "image/png": getPngMetadata, "image/webp": getWebpMetadata }

async function loosePlans(file) {
  try {
    const found = await READERS[file.type](file)
    return found.prompt && !found.workflow ? JSON.parse(found[FIELD]) : undefined
  } catch {
    return undefined // another kind of file, or one with no plans
  }
}

app.registerExtension({
  name: "OptimizedSigmas.imagePlans",
  setup() {
    const usual = app.handleFile
    app.handleFile = async function (file, ...rest) {
      const result = await usual.call(this, file, ...rest)
      const plans = await loosePlans(file)
      if (plans) app.graph.extra[FIELD] = plans
      return result
    }
  },
})
