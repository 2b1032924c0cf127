// Runs http-cache-tests against the server at the first argument, and prints the tests that apply to
// a shared cache other than a CDN: kind, id and, for one that did not pass, why.
import http from 'http'
import fetch from '/usr/share/lab/node_modules/node-fetch/lib/index.js'
import { getResults, runTests } from '/usr/share/lab/node_modules/http-cache-tests/client/runner.mjs'
import suites from '/usr/share/lab/node_modules/http-cache-tests/tests/index.mjs'

// Node's default agent would use a socket again after a request that said `Connection: close`.
const agent = new http.Agent({ keepAlive: false })
await runTests(suites, (url, init) => fetch(url, { ...init, agent }), false, process.argv[2])
const results = getResults()
for (const test of suites.flatMap(suite => suite.tests).filter(test => test.id in results && !test.cdn_only)) {
  const result = results[test.id]
  console.log(test.kind ?? 'required', test.id, result === true ? 'passed' : JSON.stringify(result))
}
