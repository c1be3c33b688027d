// The browser's side of a tab: its history, and what it shows when the server is gone.
// `channel` is the Channel of app.py, and `lost` is the banner that reports a lost connection.

const SILENCE_MS = 15000

export default function ({channel, lost}) {
  // Without this, a phone lays the page out as wide as a desktop.
  document.head.insertAdjacentHTML("beforeend", '<meta name="viewport" content="width=device-width">')

  // Each press of a key or a button gets one entry in the history, however far it drags a slider.
  let isNewEntry = false
  for (const kind of ["pointerdown", "keydown", "input"]) {
    addEventListener(kind, (event) => isNewEntry ||= !event.repeat, {capture: true})
  }

  // Only the server writes `shown`, and only the browser writes `asked`.
  let count = 0
  const ask = () => {
    isNewEntry = false
    channel.setv({asked: [location.search, ++count]})
  }

  channel.properties.shown.change.connect(() => {
    const [search, answered] = channel.shown
    // A late answer belongs to an entry of the history that the user has already left.
    if (answered == count && search != location.search) {
      history[isNewEntry ? "pushState" : "replaceState"](null, "", search)
      isNewEntry = false
    }
  })
  addEventListener("popstate", ask)

  // A link to other settings opens them in this tab, with no reload.
  addEventListener("click", (event) => {
    const anchor = event.composedPath().find((node) => node.matches?.('a[href^="?"]'))
    if (anchor && !lost.visible && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
      event.preventDefault()
      history.pushState(null, "", anchor.getAttribute("href"))
      scrollTo(0, 0)
      ask()
    }
  })

  // An SSH tunnel that hangs does not close the socket, so a missing heartbeat counts as a loss too.
  const setLost = (isLost) => {
    lost.setv({visible: isLost}, {sync: false})
    document.body.style.setProperty("--while-connected", isLost ? "none" : "inline")
    document.body.style.setProperty("--opacity", isLost ? 0.5 : 1)
  }
  let watchdog = setTimeout(setLost, SILENCE_MS, true)
  channel.properties.heartbeat.change.connect(() => {
    clearTimeout(watchdog)
    watchdog = setTimeout(setLost, SILENCE_MS, true)
    setLost(false)
  })
  channel.document.on_event("connection_lost", () => setLost(true))

  channel.setv({is_ready: true})
}
