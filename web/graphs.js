// Finds nodes through subgraphs. A job names a node by its path of ids, such as "12:3".
import { app } from "../../scripts/app.js"

const MUTED = 2,
  BYPASSED = 4

export const rootGraph = () => app.rootGraph ?? app.graph

export const isActive = (node) => node.mode !== MUTED && node.mode !== BYPASSED

// Returns the enclosing subgraph nodes and then the node itself, or none if it is gone.
export function pathTo(name) {
  const path = []
  for (const id of String(name).split(":")) {
    const node = (path.length ? path.at(-1).subgraph : rootGraph())?.getNodeById(id)
    if (!node) return []
    path.push(node)
  }
  return path
}

// Returns the path to each node of these types.
export function pathsOfType(types, graph = rootGraph()) {
  return graph.nodes.flatMap((node) => {
    if (node.subgraph) return pathsOfType(types, node.subgraph).map((path) => [node, ...path])
    return types.includes(node.type) ? [[node]] : []
  })
}
