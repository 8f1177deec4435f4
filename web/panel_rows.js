// Decides what each node of the graph on screen has in its panel, as plain data.
import { isActive, pathsOfType, pathTo } from "./graphs.js"
import { samplersWithPlans } from "./image_plans.js"
import { sentencesOf } from "./reports.js"
import { MANAGE, storedLabels } from "./stored.js"

const SPEED_UP = "OptimizedSigmasSpeedUp"
// These sentences are said once, beside the button that drops the plan.
const OF_THE_PLAN = /^(Uses|This is) the image's (own )?plan|^The image's plan was passed over/
const MOST_ROWS = 12

// Returns a map from each node to its rows. A row has a `text`, and may have a `title`, `details`,
// `steps` (whether each call was real), `isWarning`, `isTotal`, `isWide` and `dropsPlans`.
export function rowsByNode(graph, report) {
  const rows = new Map(),
    saved = new Map(),
    ofThePlan = new Set()

  // A row goes on its own node, or on the subgraph that holds it. A bypass clears it.
  function add(path, ...added) {
    const node = path.every(isActive) && path.find((each) => each.graph === graph)
    if (node) rows.set(node, [...(rows.get(node) ?? []), ...added])
    return node
  }

  function withoutThePlan(text) {
    const sentences = sentencesOf(text)
    sentences.filter((each) => OF_THE_PLAN.test(each)).forEach((each) => ofThePlan.add(each))
    return sentences.filter((each) => !OF_THE_PLAN.test(each))
  }

  for (const sampler of report.samplers) {
    const path = pathTo(sampler.speed_up ?? sampler.node)
    const [text = "", ...details] = withoutThePlan(sampler.text)
    const isOwn = !sampler.speed_up && path.at(-1)?.graph === graph
    const title = [
      !isOwn && titleOf(sampler, report),
      sampler.runs > 1 && `worst of ${sampler.runs} runs`,
    ]
    const node = add(path, {
      title: title.filter(Boolean).join(", "),
      text,
      details: details.join(" "),
      steps: sampler.speed_up && stepsOf(sampler),
      isWarning: sampler.is_warning,
    })
    const count = sampler.speed_up ? sampler.runs * (sampler.ordinary_calls - sampler.calls) : 0
    if (node && count) saved.set(node, (saved.get(node) ?? 0) + count)
  }

  const notes = new Map(report.notes.map((note) => [`${note.node} ${note.text}`, note]))
  for (const note of notes.values()) {
    const path = pathTo(note.node),
      text = withoutThePlan(note.text).join(" ")
    const title = path.at(-1)?.graph === graph ? "" : path.at(-1)?.title
    if (text) add(path, { title, text, isWarning: note.is_warning })
  }

  for (const node of graph.nodes.filter((each) => each.type === MANAGE)) {
    const labels = storedLabels(node).map((label) => ({
      text: label.replace(/ \[\S+\]$/, ""),
      isWide: true,
    }))
    add([node], ...(labels.length ? labels : [{ text: "No calibration is stored." }]))
  }

  for (const [node, all] of rows) {
    const more = all.splice(MOST_ROWS).length
    if (more) all.push({ text: `And ${more} more.` })
    if (saved.has(node))
      all.push({ text: `${counted(saved.get(node), "call")} saved.`, isTotal: true })
  }

  const news = [...ofThePlan].filter((each) => !report.isRepeated(each)).join(" ")
  placesForThePlan().some((path) => add(path, { text: "", details: news, dropsPlans: true }))
  return rows
}

function placesForThePlan() {
  const samplers = samplersWithPlans()
  if (!samplers.length) return []
  const speedUps = pathsOfType([SPEED_UP])
  return speedUps.length ? speedUps : samplers.map(pathTo)
}

function titleOf({ node, title }, report) {
  const isShared = report.samplers.some((other) => other.title === title && other.node !== node)
  return isShared ? `${title} #${node}` : title
}

function stepsOf({ ordinary_calls, real_calls }) {
  const real = new Set(real_calls)
  return Array.from({ length: ordinary_calls }, (_, call) => real.has(call))
}

const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`
