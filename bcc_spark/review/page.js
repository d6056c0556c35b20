// Talks to the server, one request at a time.
import { listen } from "./input.js?token={{token}}";
import { byId, show, showError } from "./view.js?token={{token}}";

const ENDED = "The server has ended. Your answers are saved: start it again, and open the address that it prints.";
// Nobody reads a pair faster, so a key or a click that comes sooner was meant for the one before.
const LEAST_MILLISECONDS = 250;
const RETRY_MILLISECONDS = 1000;
let state = null;
let isWaiting = false;
let sent = 0;

async function replyTo(path, method) {
  try {
    return await (await fetch(path, { method })).json();
  } catch {
    return { error: ENDED };
  }
}

function take(reply) {
  showError(reply.error || reply.state.notice);
  if (!reply.state) return;
  show(reply.state, state);
  state = reply.state;
}

async function send(path, method, pause = 0) {
  if (isWaiting) return false; // A key that is pressed now is about a pair that nobody has seen.
  isWaiting = true;
  sent += 1;
  document.body.ariaBusy = "true";
  const reply = await replyTo(path, method);
  take(reply);
  if (pause) await new Promise((resolve) => setTimeout(resolve, pause));
  document.body.ariaBusy = "false";
  isWaiting = false;
  return !reply.error;
}

// A request names the pair that this page shows, whatever other tabs have done since.
listen((answer) => {
  const about = answer === "undo" ? state?.last : state?.question;
  if (about) send(`answer/${answer}${location.search}&pair=${encodeURIComponent(about.pair)}`, "POST", LEAST_MILLISECONDS);
});

// Whoever comes back from a spreadsheet may have saved the file there. The question stays as it
// is, since the click that brought the focus may be meant for it.
window.addEventListener("focus", async () => {
  if (isWaiting || !state) return;
  const before = sent;
  const reply = await replyTo(`state${location.search}`, "GET");
  if (sent === before && (reply.error || reply.state.question?.pair === state.question?.pair)) take(reply);
});

byId("finish").addEventListener("click", async () => {
  if (isWaiting) return;
  byId("output").textContent = "At work. The terminal shows how far it is.";
  if (await send(`finish${location.search}`, "POST")) location.assign(`result${location.search}`);
  else show(state, state);
});

// A page that opens on a fault of the file comes to life once that is mended.
async function start() {
  await send(`state${location.search}`, "GET");
  if (!state) setTimeout(start, RETRY_MILLISECONDS);
}

start();
