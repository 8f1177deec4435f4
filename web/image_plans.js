// The plans that came with an image lie in the workflow's `extra`, for nodes/image_plans.py.
import { api } from "../../scripts/api.js"
import { app } from "../../scripts/app.js"
import { pathTo, rootGraph } from "./graphs.js"
import { hashOf, nodesBehind, settingsOf } from "./inputs.js"

const FIELD = "optimized_sigmas",
  OPENED = `${FIELD}_opened`,
  EDITED = `${FIELD}_edited`
// A PNG ends a field's name with a zero byte, and a WebP with a colon.
const LOOSE_PLANS = /optimized_sigmas[\0:](\{[ -~]*?\]\})/,
  LOOSE_GRAPH = /prompt[\0:]\{/
// On another machine the same model may have another name, and a plan knows its own model.
const MODEL_FILE = /\.(safetensors|sft|ckpt|gguf|pth?|bin)$/i
const GIVES_A_CALIBRATION = /^OptimizedSigmas(Calibrate|LoadCalibration|CalibrationFromText)$/

export const samplersWithPlans = () => Object.keys(rootGraph().extra?.[FIELD] ?? {})

// A calibration serves other seeds and prompts too. Speed Up's plan serves its own image only.
export const hasCalibration = (sampler) =>
  nodesBehind(sampler).some(
    (node) =>
      GIVES_A_CALIBRATION.test(node.type) ||
      node.widgets?.some((widget) => widget.value === "calibrated"),
  )

// Such a plan is neither saved nor sent, but Undo, or typing the old value, brings it back.
export const hasLapsed = (sampler) =>
  !pathTo(sampler).length || (isEdited(sampler) && !hasCalibration(sampler))

function without(samplers, extra) {
  const { [FIELD]: plans, [OPENED]: opened, ...others } = extra
  const kept = Object.entries(plans ?? {}).filter(([sampler]) => !samplers.includes(sampler))
  return kept.length ? { ...extra, [FIELD]: Object.fromEntries(kept) } : others
}

function forget(samplers) {
  if (samplers.length) rootGraph().extra = without(samplers, rootGraph().extra)
}

export const dropPlans = (samplers = samplersWithPlans()) => asOneEdit(() => forget(samplers))

const handled = new Set()

// Each job counts once, so that Undo brings a plan back, and an image opened later keeps its own.
export function dropUnusedPlans({ id, unused_plans }) {
  if (!unused_plans?.length || handled.has(id)) return
  handled.add(id)
  dropPlans(unused_plans)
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

function valuesBehind(sampler) {
  const values = nodesBehind(sampler).flatMap(settingsOf)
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
      queuePrompt = api.queuePrompt,
      { serialize } = window.LGraph.prototype
    window.LGraph.prototype.serialize = function (...given) {
      const saved = serialize.apply(this, given)
      const lapsed = this === rootGraph() ? samplersWithPlans().filter(hasLapsed) : []
      return lapsed.length ? { ...saved, extra: without(lapsed, saved.extra) } : saved
    }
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
      forget(samplersWithPlans().filter(hasLapsed))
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
