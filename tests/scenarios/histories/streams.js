// With `serve PORT LIMITS`, an HTTP/2 server on one port for each limit on streams.
// With `play PORT`, a client that plays history.json and prints how each stream ended.
const crypto = require('crypto'), fs = require('fs'), http2 = require('http2'), { once } = require('events')
const { buffer } = require('stream/consumers'), { setTimeout: sleep } = require('timers/promises')
const { NGHTTP2_CANCEL, NGHTTP2_ENHANCE_YOUR_CALM } = http2.constants
// In megabytes. Past the default of 10, Node refuses streams, direct too.
const maxSessionMemory = 1000

// A path ends with the size of its content.
const content = path => crypto.createHash('shake128', { outputLength: Number(path.split('/').pop()) }).update(path).digest()

async function answer (stream, head) {
  const path = head[':path']
  if (head[':method'] === 'PUT') {
    const isRight = (await buffer(stream.iterator({ destroyOnReturn: false }))).equals(content(path))
    return stream.respond({ ':status': isRight ? 204 : 400 }, { endStream: true })
  }
  await sleep(5)
  if (head['x-attempt'] === '1') return stream.respond({ ':status': 429 }, { endStream: true })
  stream.respond({ ':status': 200, 'cache-control': 'max-age=3600', 'content-length': content(path).length, etag: '"1"' })
  stream.end(content(path))
}

// Node's server counts a cancelled stream against its limit for a moment longer, and then turns one away, direct too.
// A stream that is over the stated limit has another code, and is not tried again.
async function ask (...request) {
  const got = await askOnce(...request)
  return got.status === 'no answer' && got.reset === NGHTTP2_ENHANCE_YOUR_CALM ? ask(...request) : got
}

// Returns the status and what was read. `atFirstBytes` may pause or cancel the stream.
async function askOnce (session, head, { body, atOnce, atFirstBytes } = {}) {
  const stream = session.request(head).on('error', () => {})
  const got = { status: 'no answer', parts: [] }
  stream.on('response', head => { got.status = head[':status'] })
  stream.on('data', part => got.parts.push(part) === 1 && atFirstBytes?.(stream))
  if (body) stream.end(body)
  atOnce?.(stream)
  await new Promise(resolve => stream.on('close', resolve))
  return { status: got.status, body: Buffer.concat(got.parts), reset: stream.rstCode }
}

const verdict = (isRight, { status, body, reset }) => isRight ? 'right' : `status ${status}, ${body.length} bytes, reset ${reset}`
const whole = (path, got) => verdict(got.status === 200 && got.body.equals(content(path)), got)
const begins = (path, got) => content(path).subarray(0, got.body.length).equals(got.body)
const cancel = stream => stream.close(NGHTTP2_CANCEL)

const kinds = {
  get: async (session, path) => whole(path, await ask(session, { ':path': path })),
  async pause (session, path) {
    const atFirstBytes = stream => setTimeout(() => stream.resume(), 50, stream.pause())
    return whole(path, await ask(session, { ':path': path }, { atFirstBytes }))
  },
  async cancel (session, path) {
    const got = await ask(session, { ':path': path }, { atFirstBytes: cancel })
    return verdict(got.body.length > 0 && begins(path, got), got)
  },
  async 'cancel-at-once' (session, path) {
    const got = await ask(session, { ':path': path }, { atOnce: stream => setImmediate(cancel, stream) })
    return verdict(begins(path, got), got)
  },
  // The cache may have the file, and then the server is not asked.
  async throttled (session, path) {
    const first = await ask(session, { ':path': path, 'x-attempt': '1' })
    return whole(path, first.status === 429 ? await ask(session, { ':path': path }) : first)
  },
  async upload (session, path) {
    const got = await ask(session, { ':path': path, ':method': 'PUT' }, { body: content(path) })
    return verdict(got.status === 204, got)
  }
}

async function play (firstPort) {
  const { limit, batches } = JSON.parse(fs.readFileSync('history.json'))
  for (const batch of batches) {
    const session = http2.connect(`https://origin.test:${firstPort + limit}`, { maxSessionMemory })
    await once(session, 'remoteSettings')
    const ends = await Promise.all(batch.map(async ({ kind, path }) => `${kind} ${path} ${await kinds[kind](session, path)}`))
    console.log(ends.join('\n'))
    session.destroy()
  }
}

const [role, firstPort, limits] = process.argv.slice(2)
if (role === 'serve') {
  JSON.parse(limits).forEach((maxConcurrentStreams, index) => {
    const options = { key: fs.readFileSync('server.key'), cert: fs.readFileSync('server.pem'), maxSessionMemory, settings: { maxConcurrentStreams } }
    // A stream that has been cancelled cannot be answered.
    const onStream = (stream, head) => answer(stream.on('error', () => {}), head).catch(() => {})
    http2.createSecureServer(options).on('stream', onStream).listen(Number(firstPort) + index)
  })
} else {
  play(Number(firstPort))
}
