// The message of a refused entry, shown at its field.

const box = document.getElementById("problem");
const GAP = 6;
let owner = null;

export function showProblem(field, text) {
  if (owner !== field) clearProblem();
  owner = field;
  field.setAttribute("aria-describedby", box.id);
  box.textContent = `Nothing was changed. ${text}`;
  box.hidden = false;
  place();
}

export function clearProblem() {
  owner?.removeAttribute("aria-describedby");
  owner = null;
  box.hidden = true;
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
