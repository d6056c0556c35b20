// Turns keys and clicks into answers.
const KEYS = { y: "yes", n: "no", s: "unsure", "?": "unsure", u: "undo", backspace: "undo" };

// A layout without Latin letters has them printed on the keys, where a US keyboard has them.
function letterOf({ key, code }) {
  const isLatin = /^[ -~]+$/.test(key) && key !== "Process" && key !== "Unidentified";
  return (isLatin ? key : code.replace(/^Key/, "")).toLowerCase();
}

export function listen(say) {
  document.addEventListener("keydown", (event) => {
    // A held Enter would click the focused button again and again.
    if (event.repeat && event.key === "Enter") event.preventDefault();
    const answer = KEYS[letterOf(event)];
    if (answer && !(event.repeat || event.ctrlKey || event.metaKey || event.altKey)) say(answer);
  });
  for (const button of document.querySelectorAll("nav button")) {
    button.addEventListener("click", (event) => {
      // After a mouse has clicked, Space is meant to scroll, and must not click again.
      if (event.detail) button.blur();
      if (event.detail < 2) say(button.dataset.answer);
    });
  }
}
