// Draws a panel under each node that has something to say.
//
// It is no widget: the editor's versions differ in which nodes can take one, and a widget would
// resize the node, and so change the user's workflow.
import { app } from "../../scripts/app.js"
import { dropPlans, dropUnusedPlans } from "./image_plans.js"
import { rowsByNode } from "./panel_rows.js"
import { lastReport } from "./reports.js"

const REFRESH_MILLISECONDS = 200
// A line breaks in none of these: "10 of 20 calls", "about 2% off", or a date.
const FIGURE = /(\d+ of \d+ calls|(?:about |under )?[\d.]+% off|\d{4}-\d\d-\d\d)/
const WHAT_OFF_MEANS =
  "How far the image is from the one that it stands in for: the RMS distance of their latents, " +
  "as a share of that one's RMS. It is not the saving."
// A panel that would cover another node is folded, but not below one line, or a handle.
const LINE_HEIGHT = 27,
  HANDLE_HEIGHT = 9

const layer = element("div", "optimized-sigmas-layer")
// By node: the panel's element, and what it was drawn from.
const panels = new Map()

// Children are elements or strings, so nothing is ever read as HTML.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...children.filter(Boolean))
  return made
}

function button(className, label, action) {
  const made = element("button", className, label)
  made.onclick = action
  // A Vue node would take these for the start of a drag.
  made.onpointerdown = made.onpointerup = (event) => event.stopPropagation()
  return made
}

function figure(text) {
  const made = element("span", "figure", text)
  if (text.endsWith("% off")) made.title = WHAT_OFF_MEANS
  return made
}

const withWholeFigures = (text) =>
  text.split(FIGURE).map((part, index) => (index % 2 ? figure(part) : part))

function drawStrip(steps) {
  const strip = element(
    "div",
    "strip",
    ...steps.map((isReal) => element("i", isReal ? "real" : "")),
  )
  strip.classList.toggle("dense", steps.length > 80)
  strip.title = "The blue steps called the model."
  return strip
}

function drawRow({ title, text, details, steps, dropsPlans, ...is }) {
  const row = element(
    "div",
    "row",
    element("div", "", title && element("span", "title", `${title}: `), ...withWholeFigures(text)),
    steps?.length && drawStrip(steps),
    details && element("div", "details", ...withWholeFigures(details)),
    dropsPlans && button("drop", "Drop the image's plan", () => dropPlans()),
  )
  const kinds = { warning: is.isWarning, error: is.isError, total: is.isTotal, stale: is.isStale }
  for (const kind in kinds) row.classList.toggle(kind, Boolean(kinds[kind]))
  if (is.isStale) row.title = "An input has changed since this run."
  return row
}

function drawPanel(rows, content) {
  const panel = { content }
  const close = button("close", "×", () => (panel.element.hidden = true))
  close.title = close.ariaLabel = "Hide until the next run"
  panel.element = element("div", "optimized-sigmas-panel", close, ...rows.map(drawRow))
  panel.element.classList.toggle(
    "wide",
    rows.some((row) => row.isWide),
  )
  return panel
}

function refresh() {
  const report = lastReport()
  dropUnusedPlans(report)
  const rows = app.canvas.graph ? rowsByNode(app.canvas.graph, report) : new Map()
  const contentOf = (node) => JSON.stringify([report.id, rows.get(node)])
  for (const [node, panel] of panels) {
    if (panel.content === contentOf(node)) continue
    panel.element.remove()
    panels.delete(node)
  }
  for (const node of rows.keys()) {
    if (!rows.get(node).length) continue
    if (!panels.has(node)) panels.set(node, drawPanel(rows.get(node), contentOf(node)))
    panels.get(node).element.classList.toggle("outdated", report.isOutdated)
  }
  place()
  for (const [node, { element }] of panels) fold(element, roomUnder(node, element), rows.get(node))
}

function roomUnder(node, panel) {
  const [x, y, , height] = node.getBounding()
  const gaps = node.graph.nodes
    .filter((other) => other !== node)
    .map((other) => other.getBounding())
    .filter(([left, top, width]) => top > y && left < x + panel.offsetWidth && x < left + width)
    .map(([, top]) => top - y - height)
  return Math.min(...gaps) - 3
}

// It unfolds under the pointer. An error is always whole.
function fold(panel, room, rows) {
  const height = Math.max(room, rows.every((row) => row.isMinor) ? HANDLE_HEIGHT : LINE_HEIGHT)
  const isFolded = panel.scrollHeight > height + 2 && !rows.some((row) => row.isError)
  panel.classList.toggle("folded", isFolded)
  panel.style.setProperty("--room", isFolded ? `${height}px` : null)
}

// A Vue node is an element that carries the panel along. A canvas node is only drawn.
function place() {
  const { scale, offset } = app.canvas.ds
  for (const [node, { element }] of panels) {
    const parent = window.LiteGraph.vueNodesMode
      ? document.querySelector(`.lg-node[data-node-id="${CSS.escape(node.id)}"]`)
      : layer
    if (element.parentElement !== parent) parent ? parent.append(element) : element.remove()
    const [x, y, width, height] = node.getBounding()
    const corner = `translate(${x + offset[0]}px, ${y + height + offset[1]}px)`
    const onCanvas = { top: 0, width: `${width}px`, transform: `scale(${scale}) ${corner}` }
    for (const name in onCanvas) element.style[name] = parent === layer ? onCanvas[name] : ""
  }
}

app.registerExtension({
  name: "OptimizedSigmas.panel",
  setup() {
    const href = new URL("panel.css", import.meta.url).href
    document.head.append(Object.assign(document.createElement("link"), { rel: "stylesheet", href }))
    app.canvas.canvas.after(layer)
    const usual = app.canvas.onDrawForeground
    app.canvas.onDrawForeground = function (...given) {
      usual?.apply(this, given)
      place()
    }
    // No event tells of every bypass, change of tab or step into a subgraph, in every version.
    setInterval(refresh, REFRESH_MILLISECONDS)
  },
})
