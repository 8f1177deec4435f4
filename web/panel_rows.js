// Decides what each node of the graph on screen has in its panel, as plain data.
import { isActive, pathsOfType, pathTo } from "./graphs.js"
import { hasCalibration, hasLapsed, samplersWithPlans } from "./image_plans.js"
import { changesSince, nodesBehind, targetsOf } from "./inputs.js"
import { MANAGE, storedLabels } from "./stored.js"

const SPEED_UP = "OptimizedSigmasSpeedUp"
const PLAN = "This workflow came with its image's plan, which gives the same picture."
const CALIBRATION = "This workflow came with its image's plan, which is used while it fits."
const LAPSED = "The image's plan no longer applies, since an input has changed."
const UNUSED = "The image's plan did not fit this run, and was dropped."
const MOST_ROWS = 12

// Returns a map from each node to its rows. A row has a `text`, and may have a `title`, `details`,
// `steps` (whether each call was real), `isWarning`, `isError`, `isStale`, `isTotal`, `isWide`,
// `isMinor` (it need not show where there is no room) and `dropsPlans`.
export function rowsByNode(graph, report) {
  const rows = new Map(),
    saved = new Map(),
    hasChanged = changesSince(report.fingerprints)

  // A row goes on its own node, or on the subgraph that holds it. A bypass clears it.
  function add(path, ...added) {
    const node = path.every(isActive) && path.find((each) => each.graph === graph)
    if (node) rows.set(node, [...(rows.get(node) ?? []), ...added])
    return node
  }

  for (const sampler of report.samplers) {
    const path = pathTo(sampler.speed_up ?? sampler.node)
    const [text, ...details] = sampler.text.split(/(?<=\.) (?=[A-Za-z])/)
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
      isStale: hasChanged(sampler.node),
    })
    const count = sampler.speed_up ? sampler.runs * (sampler.ordinary_calls - sampler.calls) : 0
    if (node && count) saved.set(node, (saved.get(node) ?? 0) + count)
  }

  const notes = new Map(report.notes.map((note) => [`${note.node} ${note.text}`, note]))
  for (const note of notes.values()) {
    const path = pathTo(note.node)
    add(path, {
      title: path.at(-1)?.graph === graph ? "" : path.at(-1)?.title,
      text: note.text,
      isWarning: note.is_warning,
      isError: note.is_error,
      isMinor: !note.is_warning && path.at(-1)?.type !== SPEED_UP,
      // A node that did nothing is mended by a new link from it.
      isStale: [note.node, ...targetsOf(note.node)].some(hasChanged),
    })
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
    const isStale = all.some((row) => row.steps && row.isStale)
    if (saved.has(node))
      all.push({ text: `${counted(saved.get(node), "call")} saved.`, isTotal: true, isStale })
  }

  const lapsed = samplersWithPlans().filter(hasLapsed)
  const live = samplersWithPlans().filter((sampler) => !lapsed.includes(sampler))
  live.some((sampler) => {
    const text = hasCalibration(sampler) ? CALIBRATION : PLAN
    return add(placeOfPlan(sampler), { text, dropsPlans: true })
  })
  lapsed.some((sampler) => add(placeOfPlan(sampler), { text: LAPSED }))
  const dropped = (report.unused_plans ?? []).filter((each) => !samplersWithPlans().includes(each))
  dropped.some((sampler) => add(placeOfPlan(sampler), { text: UNUSED }))
  return rows
}

// Returns the path to the sampler's Speed Up, or else to the sampler itself.
function placeOfPlan(sampler) {
  const nearest = nodesBehind(sampler).find((node) => node.type === SPEED_UP && isActive(node))
  const path = pathsOfType([SPEED_UP]).find((each) => each.at(-1) === nearest)
  return path && !hasCalibration(sampler) ? path : pathTo(sampler)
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
