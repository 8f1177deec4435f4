// The plans that came with an image lie in the workflow's `extra`, for nodes/image_plans.py.
import { api } from "../../scripts/api.js"
import { app } from "../../scripts/app.js"
import { pathTo, rootGraph } from "./graphs.js"

const FIELD = "optimized_sigmas",
  OPENED = `${FIELD}_opened`,
  EDITED = `${FIELD}_edited`
// A PNG ends a field's name with a zero byte, and a WebP with a colon.
const LOOSE_PLANS = /optimized_sigmas[\0:](\{[ -~]*?\]\})/,
  LOOSE_GRAPH = /prompt[\0:]\{/
// On another machine the same model may have another name, and a plan knows its own model.
const MODEL_FILE = /\.(safetensors|sft|ckpt|gguf|pth?|bin)$/i

export const samplersWithPlans = () => Object.keys(rootGraph().extra?.[FIELD] ?? {})

export function dropPlans(samplers = samplersWithPlans()) {
  const { extra } = rootGraph()
  asOneEdit(() => {
    for (const sampler of samplers) delete extra[FIELD][sampler]
    if (!samplersWithPlans().length) for (const field of [FIELD, OPENED]) delete extra[field]
  })
}

const handled = new Set()

// A sampler that has learnt was asked to, and its image's plan would hide what it learnt.
export function dropReplacedPlans({ id, samplers }) {
  for (const { node, text, has_learnt } of samplers) {
    // Each counts once, so that Undo brings the plan back, and an image opened later keeps its own.
    if (!has_learnt || handled.has(`${id} ${node}`)) continue
    handled.add(`${id} ${node}`)
    if (samplersWithPlans().includes(node) && !text.includes("passed over")) dropPlans([node])
  }
}

function asOneEdit(edit) {
  app.canvas.emitBeforeChange()
  edit()
  app.canvas.emitAfterChange()
}

// An image that was made through the API has no workflow, so its plans lie beside its graph.
async function loosePlans(file) {
  if (!file.type.startsWith("image/")) return undefined
  const bytes = new TextDecoder("latin1").decode(await file.arrayBuffer())
  try {
    return LOOSE_GRAPH.test(bytes) ? JSON.parse(bytes.match(LOOSE_PLANS)[1]) : undefined
  } catch {
    return undefined // it has no plans
  }
}

const hashOf = (text) =>
  [...text].reduce((hash, each) => (Math.imul(hash, 31) + each.codePointAt(0)) | 0, 0)

const isLinked = (node, { name }) =>
  node.inputs?.some((input, slot) => input.widget?.name === name && node.isInputConnected(slot))

// Returns a hash of each value that leads to a sampler. A subgraph counts as a whole.
function valuesBehind(sampler) {
  const nodes = new Set(pathTo(sampler).slice(0, 1))
  for (const node of nodes) {
    const sources = [...node.graph.links.values()]
      .filter((link) => String(link.target_id) === String(node.id))
      .map((link) => node.graph.getNodeById(link.origin_id))
    const inner = (node.subgraph?.nodes ?? []).filter(
      (each) => !each.constructor.nodeData?.output_node,
    )
    for (const each of [...sources, ...inner]) if (each) nodes.add(each)
  }
  const values = [...nodes]
    .flatMap((node) => (node.widgets ?? []).filter((widget) => !isLinked(node, widget)))
    .filter((widget) => widget.options?.serialize !== false && typeof widget.value !== "object")
    .map((widget) => `${widget.name} ${widget.value}`)
  return new Set(values.filter((value) => !MODEL_FILE.test(value)).map(hashOf))
}

// It is saved with the workflow, so that an edit is still known after a change of tab or Save As.
function noteWhatWasOpened() {
  const samplers = samplersWithPlans()
  if (!samplers.length) return
  rootGraph().extra[OPENED] ??= Object.fromEntries(
    samplers.map((each) => [each, [...valuesBehind(each)]]),
  )
}

// Only a value that is gone counts, since a later version of a node may add some of its own.
function isEdited(sampler) {
  try {
    const values = valuesBehind(sampler)
    return rootGraph().extra[OPENED][sampler].some((value) => !values.has(value))
  } catch {
    return false // a node of an unknown kind must not stop the run
  }
}

app.registerExtension({
  name: "OptimizedSigmas.imagePlans",
  afterConfigureGraph: noteWhatWasOpened,
  setup() {
    const handleFile = app.handleFile,
      queuePrompt = api.queuePrompt
    app.handleFile = async function (file, ...rest) {
      const plans = await loosePlans(file)
      const result = await handleFile.call(this, file, ...rest)
      if (plans) {
        asOneEdit(() => {
          rootGraph().extra[FIELD] = plans
          noteWhatWasOpened()
        })
      }
      return result
    }
    api.queuePrompt = function (number, data, ...rest) {
      const edited = samplersWithPlans().filter(isEdited)
      if (edited.length && data.workflow) {
        data = {
          ...data,
          workflow: { ...data.workflow, extra: { ...data.workflow.extra, [EDITED]: edited } },
        }
      }
      return queuePrompt.call(this, number, data, ...rest)
    }
  },
})
