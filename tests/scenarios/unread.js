// Opens 100 HTTP/2 streams that it never reads, and then prints the length of one more that it does.
const { once } = require('events')
const session = require('http2').connect('https://origin.test')
const unread = Array.from({ length: 100 }, (_, n) => session.request({ ':path': `/large?${n}` }))
Promise.all(unread.map(stream => once(stream, 'response'))).then(() => {
  let length = 0
  session.request({ ':path': '/other' })
    .on('data', bytes => { length += bytes.length })
    .on('end', () => { console.log(length); process.exit() })
})
setTimeout(() => { throw new Error('it hangs') }, 60000)
