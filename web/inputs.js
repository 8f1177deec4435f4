// Tells whether the user has changed what leads to a node.
import { pathTo, rootGraph } from "./graphs.js"

export function hashOf(text) {
  let hash = 0
  for (const each of text) hash = (Math.imul(hash, 31) + each.codePointAt(0)) | 0
  return hash
}

// A subgraph's node has a method of this name that answers with a link inside it.
const linksInto = (node) =>
  (node.inputs ?? [])
    .map((_, slot) => window.LGraphNode.prototype.getInputLink.call(node, slot))
    .filter(Boolean)

const isLinked = (node, { name }) =>
  node.inputs?.some((input, slot) => input.widget?.name === name && node.isInputConnected(slot))

// Such a node may write its result into a widget.
const isDisplay = (node) => node.constructor.nodeData?.output_node

const innerNodes = (node) => (node.subgraph?.nodes ?? []).filter((each) => !isDisplay(each))

// Returns the node and all that leads to it, the nearest first. A subgraph counts as a whole.
export function nodesBehind(name) {
  const nodes = new Set(pathTo(name).slice(0, 1))
  for (const node of nodes) {
    const sources = linksInto(node).map((link) => node.graph.getNodeById(link.origin_id))
    for (const each of [...sources, ...innerNodes(node)]) if (each) nodes.add(each)
  }
  return [...nodes]
}

// Returns a text for each of the node's values and links, and for its bypass.
export function settingsOf(node) {
  const values = (node.widgets ?? [])
    .filter((widget) => !isLinked(node, widget))
    .filter((widget) => widget.options?.serialize !== false && typeof widget.value !== "object")
    .map((widget) => `${widget.name} ${widget.value}`)
  const links = linksInto(node).map(
    (link) => `${link.origin_id} ${link.origin_slot} ${node.inputs[link.target_slot]?.name}`,
  )
  return [...values, ...[...links, node.mode].map((each) => `${node.id} ${each}`)]
}

function fingerprintOf(node) {
  const inner = innerNodes(node).map(fingerprintOf)
  const isResult = isDisplay(node) && !node.type.startsWith("OptimizedSigmas")
  try {
    return isResult ? 0 : hashOf([...settingsOf(node), ...inner].join("\n"))
  } catch {
    return 0 // a node of an unknown kind must not stop the panels
  }
}

export const fingerprints = () =>
  Object.fromEntries(rootGraph().nodes.map((node) => [node.id, fingerprintOf(node)]))

// Returns a test of whether anything that leads to a node has changed since these `fingerprints`.
export function changesSince(earlier) {
  const isChanged = new Map()
  return (name) =>
    Boolean(earlier) &&
    nodesBehind(name).some((node) => {
      if (node.graph !== rootGraph()) return false
      if (!isChanged.has(node)) isChanged.set(node, earlier[node.id] !== fingerprintOf(node))
      return isChanged.get(node)
    })
}

// Returns the ids of the nodes that this one's outputs, or its subgraph's, are linked to.
export function targetsOf(name) {
  const id = String(name).split(":")[0]
  return [...rootGraph().links.values()]
    .filter((link) => String(link.origin_id) === id)
    .map((link) => link.target_id)
}
