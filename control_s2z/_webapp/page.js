// The input is kept after the # of the URL, which the browser never sends in a request.
// Text from the URL is only assigned to the `value` of a field, so it cannot become markup.
const TEXT_FIELDS = ".sidebar input[type=text].shiny-input-text, .sidebar textarea, #c_limits";
const FIELDS_WITH_DEFAULTS = "#methods, #by, #c_method, #c_format, #c_name";

function writeUrl() {
  const pairs = [];
  for (const field of document.querySelectorAll(`#example, ${TEXT_FIELDS}, ${FIELDS_WITH_DEFAULTS}`)) {
    const text = field.multiple ? [...field.selectedOptions].map((o) => o.value).join() : field.value;
    if (text || field.multiple) pairs.push(`${field.id}=${encodeURIComponent(text.toWellFormed?.() ?? text)}`);
  }
  history.replaceState(null, "", `#${pairs.join("&")}`);
}

function readUrl() {
  // A plus sign in a formula is not a space.
  const stored = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  if (!["tf", "num", "methods"].some((id) => stored.has(id))) return;
  for (const field of document.querySelectorAll(`#example, ${TEXT_FIELDS}`)) {
    field.value = stored.get(field.id) ?? "";
    if (field.value) field.closest("details")?.setAttribute("open", "");
  }
  // The server fills this list later, and keeps the selection only if it is a chosen method.
  const method = stored.get("c_method");
  if (method) document.getElementById("c_method").add(new Option(method, method));
  for (const field of document.querySelectorAll(FIELDS_WITH_DEFAULTS)) {
    if (!stored.has(field.id)) continue;
    const text = stored.get(field.id);
    if (!field.options) field.value = text;
    for (const option of field.options ?? []) option.selected = text.split(",").includes(option.value);
  }
  for (const list of document.querySelectorAll("#example, #by, #c_format")) {
    list.selectedIndex = Math.max(list.selectedIndex, 0);
  }
}

// This runs before Shiny reads the fields, so the first results are already those of the URL.
document.addEventListener("DOMContentLoaded", readUrl);
addEventListener("hashchange", () => location.reload());

function markField(field, isInvalid, messageId) {
  field.classList.toggle("is-invalid", isInvalid);
  field.setAttribute("aria-invalid", isInvalid);
  field.setAttribute("aria-describedby", messageId);
}

Shiny.addCustomMessageHandler("header-error", ({ invalidField }) => {
  for (const field of document.querySelectorAll(".fields :is(input, select)")) {
    markField(field, field.id === invalidField, "header_preview");
  }
});

// The server sends a message for each invalid field, and a notice if it has no new results.
Shiny.addCustomMessageHandler("errors", ({ errors, notice }) => {
  for (const element of document.querySelectorAll("[data-error-of]")) {
    const id = element.dataset.errorOf;
    const message = Object.hasOwn(errors, id) ? errors[id] : "";
    element.textContent = message;
    if (message) element.closest("details")?.setAttribute("open", "");
    const field = document.getElementById(id);
    if (element.parentElement.contains(field)) markField(field, Boolean(message), element.id);
  }
  document.getElementById("notice").textContent = notice;
  document.getElementById("results").classList.toggle("outdated", Boolean(notice));
});

$(document).on("shiny:connected", () => {
  // Browsers limit how often the URL may change, so the updates are debounced.
  let timer;
  $(document).on("input change", "input, textarea, select", () => {
    clearTimeout(timer);
    timer = setTimeout(writeUrl, 100);
  });

  // Shiny resizes a text area only when the user types in it, not when the server fills it.
  $(document).on("change", "textarea", ({ target }) => {
    target.dispatchEvent(new Event("input", { bubbles: true }));
  });

  // Below this width, the server draws the panels of a plot in one column.
  const results = document.getElementById("results");
  const reportWidth = () => {
    const narrow = results.clientWidth < 700;
    results.classList.toggle("narrow", narrow);
    Shiny.setInputValue("narrow", narrow);
  };
  reportWidth();
  new ResizeObserver(reportWidth).observe(results);
});

document.addEventListener("click", async ({ target }) => {
  if (!target.matches("button.copy")) return;
  const label = (target.dataset.label ??= target.textContent);
  try {
    await navigator.clipboard.writeText(target.dataset.text);
    target.textContent = "Copied";
    setTimeout(() => (target.textContent = label), 2000);
  } catch {
    // The browser denies access to the clipboard, so show the text for the user to copy.
    const text = document.createElement("pre");
    text.textContent = target.dataset.text;
    target.replaceWith(text);
    getSelection().selectAllChildren(text);
  }
});
