// The message of a refused entry, shown at its field.

const box = document.getElementById("problem");
const GAP = 6;
let owner = null;

export function showProblem(field, text) {
  if (owner !== field) clearProblem();
  owner = field;
  field.setAttribute("aria-invalid", "true");
  field.setAttribute("aria-describedby", box.id);
  box.textContent = `Nothing was changed. ${text}`;
  box.hidden = false;
  place();
}

/** Hide the message, and put back the figure that stands in the review. */
export function clearProblem() {
  if (!owner) return;
  owner.removeAttribute("aria-invalid");
  owner.removeAttribute("aria-describedby");
  if (owner.typing && owner !== document.activeElement) revert(owner);
  owner = null;
  box.hidden = true;
}

/** Hide and return a message whose field has left the page. */
export function strandedProblem() {
  if (!owner || owner.isConnected) return null;
  clearProblem();
  return box.textContent;
}

export function revert(field) {
  field.typing = false;
  field.sent = undefined;
  field.value = field.described.value;
}

function place() {
  if (!owner) return;
  const at = owner.getBoundingClientRect();
  const fitsBelow = at.bottom + GAP + box.offsetHeight < innerHeight;
  box.style.left = `${Math.max(GAP, Math.min(at.left, innerWidth - box.offsetWidth - GAP))}px`;
  box.style.top = `${fitsBelow ? at.bottom + GAP : at.top - GAP - box.offsetHeight}px`;
}

addEventListener("scroll", place, true);
addEventListener("resize", place);
box.addEventListener("click", () => clearProblem());
