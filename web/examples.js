// The server lists a pack's examples as its disk does. This sorts ours by their numbers.
import { api } from "../../scripts/api.js"

const FIRST = "1 Speed Up"

const usual = api.getWorkflowTemplates
api.getWorkflowTemplates = async function (...given) {
  const packs = await usual.apply(this, given)
  Object.values(packs)
    .find((names) => names.includes(FIRST))
    ?.sort()
  return packs
}
