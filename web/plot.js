// A new node has room for its inputs alone, where Plot Sigmas' picture could not be read.
import { app } from "../../scripts/app.js"

const WIDTH = 540,
  PICTURE_HEIGHT = 380

app.registerExtension({
  name: "OptimizedSigmas.plot",
  // A saved workflow sets its own size after this.
  nodeCreated(node) {
    if (node.comfyClass === "OptimizedSigmasPlot")
      node.setSize([WIDTH, node.computeSize()[1] + PICTURE_HEIGHT])
  },
})
