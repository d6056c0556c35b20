// The page works without this script, which only keeps it up to date and stops a double click.
const ASK_MILLISECONDS = 400;
const ENDED = "The server has ended. Your verdicts are saved: start it again, and open the address that it prints.";
const status = document.getElementById("status");
const progress = document.getElementById("progress");
let isLeaving = false;

// A reload would take away what somebody has ticked or typed.
function isInUse() {
  const fields = [...document.querySelectorAll("input")];
  return fields.some((field) => field.checked || field.value !== field.defaultValue && field.type === "search");
}

function say(...content) {
  progress.className = "notice";
  progress.replaceChildren(...content);
}

function offerReload(text) {
  const link = Object.assign(document.createElement("a"), { href: location.pathname + location.search, textContent: "Reload" });
  say(`${text} `, link);
}

async function ask() {
  let now;
  try {
    now = await (await fetch(status.dataset.address)).json();
  } catch {
    return isLeaving || say(ENDED);
  }
  if (now.is_busy) return setTimeout(ask, ASK_MILLISECONDS);
  const wasBusy = "busy" in status.dataset;
  if (isLeaving || (!wasBusy && String(now.edition) === status.dataset.edition)) return;
  if ("follows" in status.dataset && !isInUse()) return location.reload();
  if (now.failure) offerReload(`The verdicts are saved, but could not be applied: ${now.failure}`);
  else offerReload(wasBusy ? "The verdicts are applied." : "The result has changed.");
  delete status.dataset.busy;
  status.dataset.edition = now.edition;
}

if (status) {
  if ("busy" in status.dataset) ask();
  window.addEventListener("focus", ask);
}

// The next case moves under the pointer, so the second half of a double click would answer that.
document.addEventListener("click", (event) => event.detail > 1 && event.target.closest("form button") && event.preventDefault());
document.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
document.addEventListener("submit", (event) => {
  if (isLeaving) event.preventDefault();
  isLeaving = true;
});
window.addEventListener("pageshow", (event) => {
  isLeaving = false;
  if (event.persisted && status) ask(); // The Back button has brought the page back as it was.
});
document.getElementById("back")?.addEventListener("click", () => history.back());
