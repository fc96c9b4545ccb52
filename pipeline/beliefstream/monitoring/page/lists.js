// Drift alarms, families and rows where the prior is wrong, and rejected events.
(({ panels, byId, html, replace, count, plural, estimate, probability, family, worth }) => {
  const note = (text) => html("div", { class: "muted" }, text);

  function link(view, { node, state, given }) {
    const text = probability(family(view, node), state, Object.entries(given));
    return html("button", { class: "link", click: () => Beliefstream.select(node) }, text);
  }

  function list(id, items, ifEmpty) {
    replace(byId(id), (items.length ? items : [[note(ifEmpty)]]).map((parts) => html("li", {}, ...parts)));
  }

  function alarms(view) {
    const lasting = new Set([...view.nodes, ...view.recorders].filter((node) => node.drifting).map((node) => node.name));
    return view.alarms.toReversed().map((alarm) => {
      const state = lasting.delete(alarm.node) ? html("b", { class: "bad" }, "Still drifting.") : "The cases fit again.";
      return [link(view, alarm), html("div", { class: "muted" }, `Went ${alarm.direction}, seen at case ${count(alarm.case)}. `, state)];
    });
  }

  function overrated({ nodes, recorders }) {
    const wrong = [...nodes, ...recorders].filter((it) => it.worth?.is_wrong).map((it) => it.worth);
    return wrong
      .sort((one, other) => one.worth / one.stated - other.worth / other.stated)
      .map((it) => [html("b", { class: "badge overrated" }, "↓"), " ", html("button", { class: "link", click: () => Beliefstream.select(it.node) }, it.node), `: ${worth(it)}`]);
  }

  function contradictions(view) {
    const items = view.contradictions.map((it) => [link(view, it), note(`prior ${estimate(it.prior_mean, it.prior_sigma)}, now ${estimate(it.mean, it.sigma)}`)]);
    const more = view.contradicted_rows - items.length;
    return more ? [...items, [note(`and ${plural(more, "more row")}`)]] : items;
  }

  function rejections(view) {
    const totals = Object.entries(view.reasons).map(([code, total]) => `${count(total)} ${code}`);
    const items = view.rejections.toReversed().map((it) => [
      html("b", {}, it.code),
      ` at position ${count(it.position)}${it.id === null ? "" : `, id ${it.id}`}`,
      note(it.reason),
    ]);
    return totals.length ? [[`In all: ${totals.join(", ")}`], ...items] : [];
  }

  panels.push({
    in: "model",
    show(view) {
      list("alarms", alarms(view), "No alarm: nothing suggests that the world has changed.");
      list("contradictions", [...overrated(view), ...contradictions(view)], "No row has moved 3σ from its prior.");
      list("rejections", rejections(view), "No event has been rejected.");
    },
  });
})(Beliefstream);
