// With `serve`, an HTTP/2 server that allows as many streams as its next argument says. Otherwise a client, which does what its argument names.
const http2 = require('http2'), fs = require('fs'), tls = require('tls'), { once } = require('events')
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
  // The frames are written by hand, so that each stream and its cancellation arrive together.
  async cancel () {
    const frame = (type, flags, id, payload) => Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, id, ...payload])
    const request = id => frame(1, 5, id, [0x82, 0x87, 0x84, 0x01, 11, ...Buffer.from('origin.test')])
    const cancelled = Array.from({ length: 100 }, (_, n) => [request(3 + 2 * n), frame(3, 0, 3 + 2 * n, [0, 0, 0, 8])])
    const socket = tls.connect({ host: 'origin.test', servername: 'origin.test', port: 9443, ALPNProtocols: ['h2'] })
    socket.write(Buffer.concat([Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), frame(4, 0, 0, []), request(1), ...cancelled.flat()]))
    let unread = Buffer.alloc(0)
    for await (const data of socket) {
      unread = Buffer.concat([unread, data])
      while (unread.length >= 9 && unread.length >= 9 + unread.readUIntBE(0, 3)) {
        if (unread[3] === 7) return ['goaway']
        if (unread[3] === 1 && unread.readUInt32BE(5) === 1) return ['answered']
        unread = unread.subarray(9 + unread.readUIntBE(0, 3))
      }
    }
    return ['closed']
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
