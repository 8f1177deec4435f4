// Every id of this pack starts with "Optimized", so the editor's search would rank our nodes by the
// length of their ids. This puts the main ones first. An editor that ranks otherwise ignores it.
import { app } from "../../scripts/app.js"

const MAIN_MENU = "sampling/optimized sigmas"
// On the editor's scale of use: above the rare stock schedulers, and below the common ones.
const USE = 5

app.registerExtension({
  name: "OptimizedSigmas.search",
  beforeRegisterVueAppNodeDefs(definitions) {
    for (const definition of definitions.filter((each) => each.category === MAIN_MENU)) {
      definition.postProcessSearchScores = ([match, ...ties]) => [match, -USE, ...ties]
    }
  },
})
