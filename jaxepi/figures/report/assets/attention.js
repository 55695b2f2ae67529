// The places whose fit did not simply converge, by status and then by reason.

const SHOWN_AT_FIRST = 12;

// Appends the first few items to `parent`, and a button for the rest.
function appendSome(parent, items, draw, noun) {
  parent.append(...items.slice(0, SHOWN_AT_FIRST).map(draw));
  const rest = items.slice(SHOWN_AT_FIRST);
  if (!rest.length) return;
  const more = element("button", { type: "button" }, `Show ${countOf(rest.length, `more ${noun}`)}`);
  more.onclick = () => {
    const nodes = rest.map(draw);
    more.replaceWith(...nodes);
    (nodes[0].querySelector("button") ?? nodes[0]).focus();
  };
  parent.append(more);
}

function createAttention(view) {
  const section = byId("attention");
  const byStatus = groupBy(
    sortedBy(view.places, (place) => place.size, true),
    (place) => place.status,
  );
  const worstFirst = view.attention.filter(([status]) => byStatus.has(status));
  if (!worstFirst.length) section.append(element("p", {}, "None: every estimate converged."));

  function drawReason([message, places]) {
    const names = element("div", {});
    appendSome(names, places, (place) => placeButton(place, () => view.select(place)), "place");
    return element("div", { className: "reason" }, element("p", {}, message), names);
  }

  for (const [status, meaning] of worstFirst) {
    const places = byStatus.get(status);
    const summary = element(
      "summary",
      {},
      statusBadge(status),
      ` ${countOf(places.length, "place")}. ${meaning}`,
    );
    const details = element("details", { open: status === worstFirst[0][0] || places.length <= 3 }, summary);
    appendSome(details, [...groupBy(places, (place) => place.message)], drawReason, "reason");
    section.append(details);
  }
}
