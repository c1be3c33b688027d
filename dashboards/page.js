// The browser's side of a tab: its history, and what it shows when the server is gone.
// `link` is a Link of frame.py, and `lost` is the banner.

const SILENCE_MS = 15000

export default function ({link, lost}) {
  // Without this, a phone lays the page out as wide as a desktop.
  document.head.insertAdjacentHTML("beforeend", '<meta name="viewport" content="width=device-width">')

  // Only the server writes `shown`, and only the browser writes `asked`.
  let count = 0
  const ask = () => link.setv({asked: [location.search, ++count]})

  link.properties.shown.change.connect(() => {
    const [search, isNewEntry] = link.shown
    if (search != location.search) {
      history[isNewEntry ? "pushState" : "replaceState"](null, "", search)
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

  // A tunnel that hangs does not close the socket, so silence counts as well.
  const setLost = (isLost) => {
    lost.setv({visible: isLost}, {sync: false})
    document.body.style.setProperty("--while-connected", isLost ? "none" : "inline")
    document.body.style.setProperty("--opacity", isLost ? 0.5 : 1)
  }
  let watchdog = setTimeout(setLost, SILENCE_MS, true)
  link.properties.beat.change.connect(() => {
    clearTimeout(watchdog)
    watchdog = setTimeout(setLost, SILENCE_MS, true)
    setLost(false)
  })
  link.document.on_event("connection_lost", () => setLost(true))

  link.setv({is_ready: true})
}
