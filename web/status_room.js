// A new node shows two short rows of its status line. These two say more, so they start larger.
import { app } from "../../scripts/app.js"

const TALKATIVE = ["OptimizedSigmasSpeedUp", "OptimizedSigmasCompare"]
const WIDTH = 320
const STATUS_HEIGHT = 90

app.registerExtension({
  name: "OptimizedSigmas.statusRoom",
  beforeRegisterNodeDef(nodeType, definition) {
    if (!TALKATIVE.includes(definition.name)) return
    const usual = nodeType.prototype.onNodeCreated
    nodeType.prototype.onNodeCreated = function (...given) {
      usual?.apply(this, given)
      this.setSize([Math.max(this.size[0], WIDTH), this.size[1] + STATUS_HEIGHT])
    }
  },
})
