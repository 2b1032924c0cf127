// With `serve`, an HTTP/2 server that allows as many streams as its next argument says. Otherwise a client, which does what its argument names.
const http2 = require('http2'), fs = require('fs'), { once } = require('events')
const { setTimeout: sleep } = require('timers/promises')

async function get (session, path) {
  const stream = session.request({ ':path': path }).on('error', () => {}).resume()
  let status = 'no answer'
  stream.on('response', head => { status = head[':status'] })
  await Promise.race([new Promise(resolve => stream.on('close', resolve)), sleep(20000)])
  return stream.rstCode ? `reset ${stream.rstCode}` : status
}

async function connect () {
  const session = http2.connect('https://origin.test:9443').on('error', () => {})
  await once(session, 'remoteSettings')
  return session
}

const clients = {
  async many () {
    const answers = []
    for (let round = 0; round < 5; round++) {
      const session = await connect()
      answers.push(...await Promise.all(Array.from({ length: 60 }, (_, n) => get(session, `/slow?${round}-${n}`))))
      session.close()
    }
    return [...new Set(answers)]
  },
  async cancel () {
    const session = await connect()
    const download = get(session, '/slow?kept')
    const cancelled = Array.from({ length: 100 }, (_, n) => session.request({ ':path': `/slow?${n}` }).on('error', () => {}))
    await sleep(1)
    cancelled.forEach(stream => stream.close(http2.constants.NGHTTP2_CANCEL))
    return [await download, await get(session, '/slow?after')]
  },
  async ping () {
    const session = await connect()
    await get(session, '/slow?first')
    for (let n = 0; n < 10; n++) await sleep(500).then(() => new Promise(resolve => session.ping(resolve)))
    return [await get(session, '/slow?second')]
  }
}

if (process.argv[2] === 'serve') {
  const options = { key: fs.readFileSync('server.key'), cert: fs.readFileSync('server.pem'), settings: { maxConcurrentStreams: Number(process.argv[3]) } }
  http2.createSecureServer(options).on('stream', async stream => {
    stream.on('error', () => {})
    await sleep(50)
    if (!stream.destroyed) stream.respond({ ':status': 204 }, { endStream: true })
  }).listen(9443)
} else {
  clients[process.argv[2]]().then(answers => { console.log(answers.join()); process.exit() })
}
