// What the map and the tiles share: colours, legend and tooltip.

const OUTSIDE_THE_DATA = "#fff";

function colourOf({ breaks, colours }, value) {
  return Number.isNaN(value) ? null : colours[breaks.filter((edge) => value >= edge).length];
}

function drawLegend(view, hasOutside) {
  const { breaks, colours, reference } = view.measure;
  const steps = colours.map((colour, i) => {
    const edge = breaks[i - 1];
    const label = element(
      "span",
      { className: edge === reference ? "reference" : "" },
      i ? formatTick(edge) : "",
    );
    return element("span", { style: `border-color:${colour}` }, label);
  });
  byId("legend").replaceChildren(
    element("div", { className: "ramp" }, ...steps),
    element(
      "span",
      {},
      swatch(null),
      view.daily.columns.mostly_prior ? "No estimate, or mostly prior" : "No estimate",
    ),
    element("span", { hidden: !hasOutside }, swatch(OUTSIDE_THE_DATA), "Not in the data"),
  );
}

function showTooltip(view, place, event) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !place || event.pointerType === "touch";
  if (tooltip.hidden) return;
  const caution = place.status === "converged" ? "" : `\n${statusName(place.status)}`;
  tooltip.textContent = `${place.label}\n${view.measure.symbol}: ${formatWithInterval(view.estimate(place))}${caution}`;
  const box = byId("map-figure").getBoundingClientRect();
  const left = Math.min(event.clientX - box.left + 12, box.width - tooltip.offsetWidth);
  Object.assign(tooltip.style, { left: `${Math.max(left, 0)}px`, top: `${event.clientY - box.top + 18}px` });
}

function followPointer(view, figure) {
  const placeAt = (event) => view.places[event.target.dataset.place];
  figure.onclick = (event) => placeAt(event) && view.select(placeAt(event));
  figure.onpointermove = figure.onpointerleave = (event) => showTooltip(view, placeAt(event), event);
}
