// With `serve`, an HTTP/2 server. Without, a client that prints what it observes of that server.
const http2 = require('http2'), fs = require('fs'), crypto = require('crypto'), { once } = require('events')
const big = Buffer.alloc(20 << 20, 'content')
// No two of its chunks are the same.
const counted = Array.from({ length: 400000 }, (_, n) => n).join()
const fresh = { ':status': 200, 'cache-control': 'max-age=600' }

const routes = {
  '/echo': stream => {
    stream.respond({ ':status': 200 }, { waitForTrailers: true })
    let trailers = {}
    stream.on('trailers', received => { trailers = received }).on('wantTrailers', () => stream.sendTrailers(trailers)).pipe(stream)
  },
  '/refuse': stream => {
    stream.respond({ ':status': 413 })
    stream.end('too large', () => stream.close())
  },
  '/hints': stream => {
    stream.additionalHeaders({ ':status': 103, link: '</a>' })
    stream.respond({ ':status': 204 }, { endStream: true })
  },
  '/reset': stream => stream.close(http2.constants.NGHTTP2_HTTP_1_1_REQUIRED),
  '/cut': stream => {
    stream.respond(fresh)
    stream.write('part', () => setTimeout(() => stream.destroy(new Error('cut')), 100))
  },
  '/late-reset': stream => {
    stream.respond({ ...fresh, 'content-length': 4 })
    stream.write('part', () => setTimeout(() => stream.destroy(new Error('late')), 100))
  },
  '/trailers': (stream, length) => {
    stream.respond({ ...fresh, etag: '"1"', 'content-length': length }, { waitForTrailers: true })
    stream.on('wantTrailers', () => stream.sendTrailers({ sum: length })).end(big.subarray(0, Number(length)))
  },
  '/late-end': stream => {
    stream.respond(fresh)
    stream.write(counted, () => setTimeout(() => stream.end(), 100))
  },
  '/big': stream => {
    stream.respond(fresh)
    stream.end(big)
  },
  '/leave': stream => {
    stream.respond({ ':status': 204 }, { endStream: true })
    stream.session.close()
  }
}

async function ask (session, path, body) {
  const seen = { path }, hash = crypto.createHash('sha1')
  const stream = session.request({ ':path': path, ':method': body ? 'POST' : 'GET' }, { waitForTrailers: !!body })
  stream.on('error', () => {}).on('data', data => hash.update(data)).on('wantTrailers', () => stream.sendTrailers({ sum: '7' }))
  stream.on('headers', head => { seen.interim = head[':status'] }).on('response', head => { seen.status = head[':status'] })
  stream.on('trailers', trailers => { seen.sum = trailers.sum })
  if (body) stream.end(body)
  await new Promise(resolve => stream.on('close', resolve))
  return JSON.stringify(stream.rstCode ? { path, reset: stream.rstCode } : { ...seen, body: hash.digest('hex').slice(0, 8) })
}

async function observe () {
  const session = http2.connect('https://origin.test:9443', { maxSessionMemory: 1000 }), left = once(session, 'goaway')
  // One stream that is never read must not hold up the rest.
  const stalled = session.request({ ':path': '/big?stalled' }).pause()
  for (const [path, body] of [['/echo', big], ['/hints'], ['/reset'], ['/cut'], ['/cut'], ['/late-reset'], ['/late-reset']]) {
    console.log(await ask(session, path, body))
  }
  for (const length of [0, 4, 4, 3 << 20]) console.log(await ask(session, `/trailers?${length}`))
  console.log([...new Set(await Promise.all(Array.from({ length: 8 }, () => ask(session, '/big'))))].join())
  console.log(new Set(await Promise.all(Array.from({ length: 300 }, () => ask(session, '/hints')))).size)
  stalled.destroy()
  console.log(await ask(session, '/leave'), (await left)[0])
}

if (process.argv[2] === 'serve') {
  const server = http2.createSecureServer({ key: fs.readFileSync('server.key'), cert: fs.readFileSync('server.pem'), maxSessionMemory: 1000 })
  server.on('stream', (stream, head) => {
    const [path, query] = head[':path'].split('?')
    routes[path](stream.on('error', () => {}), query)
  }).listen(9443)
} else {
  observe().then(() => process.exit())
}
