// Keeps the report of each open workflow's last job. nodes/jobs.py sends it.
import { api } from "../../scripts/api.js"
import { app } from "../../scripts/app.js"
import { rootGraph } from "./graphs.js"
import { fingerprints } from "./inputs.js"

const REPORT = "optimized_sigmas_report"
const ENDS = ["execution_success", "execution_error", "execution_interrupted"]
const NOTHING = { samplers: [], notes: [] }
const WARNING_MILLISECONDS = 12_000

// By prompt id. A fast job may end before the answer to its request says which id it has.
const jobs = new Map()

const workflows = () => app.extensionManager.workflow
// Two tabs may hold one id, as with an image that was opened twice, and a path may be used again.
const nameOf = (workflow) => `${workflow.path} ${workflow.activeState?.id}`
const jobsOf = (workflow) =>
  [...jobs.values()].filter((job) =>
    job.workflow ? job.workflow === workflow : job.name === nameOf(workflow),
  )

const sentencesOf = (text) => text.split(/(?<=\.) (?=[A-Z])/)
const gistOf = (sentence) => sentence.replace(/[\d.]+/g, "")
const linesOf = (report) => [...report.samplers, ...report.notes]

// A report stays until the next job has one of its own, so that a long queue can be followed.
export function lastReport() {
  const workflow = workflows().activeWorkflow
  // Another graph may have been opened in the same tab.
  const isOfThisGraph = (job) => !job.graphId || job.graphId === rootGraph().id
  const own = workflow ? jobsOf(workflow).filter(isOfThisGraph) : []
  const shown = own.find((job) => job.isShown)
  return {
    ...(shown?.report ?? NOTHING),
    id: shown?.id,
    isOutdated: own.some((job) => job.hasStarted && !job.isShown),
    fingerprints: shown?.fingerprints,
  }
}

function update(id, changes) {
  const job = jobs.get(id) ?? { id, report: NOTHING, saidBefore: new Set(), warned: new Set() }
  jobs.set(id, Object.assign(job, changes))
  if (!job.isDue || !(job.workflow || job.name)) return
  if (!job.isShown) replaceEarlier(job)
  warn(job)
}

function replaceEarlier(job) {
  job.workflow ??= workflows().openWorkflows.find((each) => nameOf(each) === job.name)
  for (const earlier of job.workflow ? jobsOf(job.workflow) : []) {
    if (earlier === job || !(earlier.isShown || earlier.hasStarted)) continue
    const said = linesOf(earlier.report).flatMap((line) => sentencesOf(line.text))
    said.forEach((sentence) => job.saidBefore.add(gistOf(sentence)))
    jobs.delete(earlier.id)
  }
  job.isShown = true
}

// A warning that the last job gave too is left to the panel, and the editor announces an error.
function warn(job) {
  for (const { title, text, is_warning, is_error, is_cached } of linesOf(job.report)) {
    const isKnown = sentencesOf(text).every((sentence) => job.saidBefore.has(gistOf(sentence)))
    if (!is_warning || is_error || is_cached || isKnown || job.warned.has(gistOf(text))) continue
    job.warned.add(gistOf(text))
    const summary = title ? `Optimized Sigmas, in ${title}` : "Optimized Sigmas"
    app.extensionManager.toast.add({
      severity: "warn",
      summary,
      detail: text,
      life: WARNING_MILLISECONDS,
    })
  }
}

function saveJobs() {
  const named = workflows().openWorkflows.flatMap((workflow) =>
    jobsOf(workflow).map((job) => [job.id, nameOf(workflow), job.fingerprints]),
  )
  sessionStorage.setItem(REPORT, JSON.stringify(named))
}

// The server's history has the reports of the jobs that ended while the page was not listening.
async function catchUp() {
  for (const id of [...jobs.keys()]) {
    const ended = (await (await api.fetchApi(`/history/${id}`)).json())[id]
    if (!ended || !jobs.has(id)) continue
    const report = ended.prompt[3][REPORT] ?? NOTHING
    const warned = new Set(linesOf(report).map((line) => gistOf(line.text)))
    update(id, { report, warned, isDue: true })
  }
}

export function onJobEnd(listener) {
  for (const event of ENDS) api.addEventListener(event, listener)
}

app.registerExtension({
  name: "OptimizedSigmas.reports",
  setup() {
    const usual = api.queuePrompt
    api.queuePrompt = async function (...given) {
      const source = { workflow: workflows().activeWorkflow, graphId: rootGraph().id }
      const answer = await usual.apply(this, given)
      update(answer.prompt_id, source)
      return answer
    }
    // By then the editor has moved each seed on, which is no edit of the user's.
    api.addEventListener("promptQueued", () => {
      const now = fingerprints()
      for (const job of jobsOf(workflows().activeWorkflow)) job.fingerprints ??= now
    })
    api.addEventListener("execution_start", ({ detail }) =>
      update(detail.prompt_id, { hasStarted: true }),
    )
    api.addEventListener(REPORT, ({ detail: { prompt_id, report, has_run } }) =>
      update(prompt_id, has_run && linesOf(report).length ? { report, isDue: true } : { report }),
    )
    onJobEnd(({ detail }) => update(detail.prompt_id, { isDue: true }))
    window.addEventListener("pagehide", saveJobs)
    api.addEventListener("reconnected", () => catchUp().catch(console.warn))
    for (const [id, name, fingerprints] of JSON.parse(sessionStorage.getItem(REPORT) ?? "[]"))
      update(id, { name, fingerprints })
    catchUp().catch(console.warn)
  },
})
