// Draws a state. Records reach the page only as text nodes, so whatever they hold stays text.
export const byId = (id) => document.getElementById(id);

function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// A screen reader does not speak of marks, or of a cell with nothing in it.
const spoken = (text) => element("span", { class: "spoken" }, text);

function fieldRow([name, sides]) {
  const piece = ([text, differs]) => (differs ? element("mark", {}, text) : text);
  const cell = (pieces) =>
    element("div", { role: "cell", dir: "auto" }, ...(pieces.length ? pieces.map(piece) : [spoken("empty")]));
  const note = sides.flat().some(([, differs]) => differs) ? [spoken(" (differs)")] : [];
  const header = element("div", { role: "rowheader" }, element("bdi", {}, name), ...note);
  return element("div", { role: "row" }, header, ...sides.map(cell));
}

function headerRow({ tables, ids }) {
  const header = (table, side) =>
    element("div", { role: "columnheader" }, element("b", {}, element("bdi", {}, table)), element("bdi", {}, ids[side]));
  const corner = element("div", { role: "columnheader", class: "corner" }, spoken("Field"));
  return element("div", { role: "row" }, corner, ...tables.map(header));
}

function showQuestion(question) {
  byId("question").hidden = !question;
  const header = question && (question.tables[0] || question.ids[0]) ? [headerRow(question)] : [];
  byId("fields").replaceChildren(...header, ...(question?.fields ?? []).map(fieldRow));
  window.scrollTo(0, 0);
}

// Text that is set again would be read aloud again.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export function showError(text) {
  byId("error").hidden = !text;
  setText("error", text ?? "");
}

const isDone = (state) => !state.question || state.answered >= state.goal;

export function show(state, before) {
  setText("count", state.count);
  Object.assign(byId("progress"), { max: state.goal || 1, value: state.answered });
  setText("change", state.note);
  byId("warned").hidden = !state.warnings.length;
  byId("warnings").replaceChildren(...state.warnings.map((text) => element("li", {}, text)));
  setText("undo", state.last ? `Undo “${state.last.answer}”` : "Undo");
  for (const button of document.querySelectorAll("nav button")) {
    // Not `disabled`, which would take the focus away from whoever uses the keyboard.
    button.ariaDisabled = String(button.dataset.answer === "undo" ? !state.last : !state.question);
  }
  byId("finishing").hidden = !state.promise;
  byId("finish").classList.toggle("due", isDone(state));
  setText("output", state.promise ?? "");
  setText("ending", !state.question ? "No pair is left to ask about" : isDone(state) ? "That is usually enough" : "Stop here");
  setText("lead", state.lead);
  setText("command", state.command);
  if (isDone(state) && !state.promise && !(before && isDone(before))) byId("end").open = true;
  if (!before || state.question?.pair !== before.question?.pair) showQuestion(state.question);
}
