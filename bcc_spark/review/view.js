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

// A value with more letters is folded. So many stay at each end of a stretch that is cut.
const MOST_LETTERS = 300;
const KEPT_LETTERS = 50;

// Of a long value, the middle of each long stretch is hidden, so that the differences stay in view.
function foldable(text) {
  const letters = [...text];
  if (letters.length <= 3 * KEPT_LETTERS) return [text];
  const part = (from, to) => letters.slice(from, to).join("");
  const gap = element("span", { class: "gap" }, " […] ");
  return [part(0, KEPT_LETTERS), gap, element("span", { class: "rest" }, part(KEPT_LETTERS, -KEPT_LETTERS)), part(-KEPT_LETTERS)];
}

function unfolder(row, name) {
  const button = element("button", { class: "unfold", "aria-expanded": "false", "aria-label": `All of ${name}` }, "Show all");
  button.addEventListener("click", () => {
    const isFolded = row.classList.toggle("folded");
    button.ariaExpanded = String(!isFolded);
    button.textContent = isFolded ? "Show all" : "Fold";
  });
  return button;
}

function fieldRow([name, sides]) {
  const isLong = sides.some((pieces) => pieces.reduce((sum, [text]) => sum + text.length, 0) > MOST_LETTERS);
  const piece = ([text, differs]) => {
    const parts = isLong ? foldable(text) : [text];
    return differs ? [element("mark", {}, ...parts)] : parts;
  };
  const cell = (pieces) =>
    element("div", { role: "cell", dir: "auto" }, ...(pieces.length ? pieces.flatMap(piece) : [spoken("empty")]));
  const note = sides.flat().some(([, differs]) => differs) ? [spoken(" (differs)")] : [];
  const header = element("div", { role: "rowheader" }, element("bdi", {}, name), ...note);
  const row = element("div", { role: "row" }, header, ...sides.map(cell));
  if (row.querySelector(".rest")) {
    row.classList.add("folded");
    row.lastChild.append(unfolder(row, name));
  }
  return row;
}

// The answer to a doubt also holds for the records that each of the two is together with.
function othersRow(others) {
  return fieldRow(["together with", others.map((text) => (text ? [[text.replaceAll("; ", "\n"), false]] : []))]);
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
  const others = question?.others.some(Boolean) ? [othersRow(question.others)] : [];
  setText("title", others.length ? "Are these two groups the same?" : "Are these two the same?");
  byId("fields").replaceChildren(...header, ...(question?.fields ?? []).map(fieldRow), ...others);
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
  byId("finish").classList.toggle("main", isDone(state));
  setText("output", state.promise ?? "");
  setText("ending", !state.question ? "No pair is left to ask about" : isDone(state) ? "That is usually enough" : "Stop here");
  setText("lead", state.lead);
  setText("command", state.command);
  if (isDone(state) && !state.promise && !(before && isDone(before))) byId("end").open = true;
  if (!before || state.question?.pair !== before.question?.pair) showQuestion(state.question);
}
