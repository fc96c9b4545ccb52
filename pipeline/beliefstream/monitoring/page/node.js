// The selected node: each parameter's prior and current interval, and its path.
(({ panels, byId, html, svg, replace, count, plural, percent, figure, estimate, conditions, probability, family, worth }) => {
  const band = { stroke: "#a9c8ea", width: 1 };
  const showPath = Beliefstream.chart(
    "path",
    170,
    [{ label: "+2σ", ...band }, { label: "mean", stroke: "#1f66b3" }, { label: "−2σ", ...band }, { label: "prior", stroke: "#7c8996", width: 1.5, dash: [5, 4] }],
    { bands: [{ series: [1, 3], fill: "#1f66b322" }], legend: { show: false } },
  );
  const clip = (value) => Math.min(Math.max(value, 0), 1);
  const keyOf = (row, parameter) => JSON.stringify([row.family.name, row.given, parameter.state]);
  let latest, chosen;

  function bar(kind, mean, sigma, y) {
    const [low, high] = [clip(mean - 2 * sigma), clip(mean + 2 * sigma)];
    return svg("rect", { class: kind, x: `${100 * low}%`, width: `${Math.max(100 * (high - low), 0.8)}%`, y, height: 6, rx: 2 });
  }

  function intervals({ prior_mean, prior_sigma, mean, sigma, inflation }) {
    const mark = (at, y) => svg("line", { class: "mark", x1: `${100 * at}%`, x2: `${100 * at}%`, y1: y - 1, y2: y + 7 });
    return svg(
      "svg",
      {},
      svg("rect", { class: "track", width: "100%", y: 1, height: 18 }),
      bar("prior", prior_mean, prior_sigma, 3),
      mark(prior_mean, 3),
      inflation && bar("audited", mean, sigma * inflation, 11),
      bar("current", mean, sigma, 11),
      mark(mean, 11),
    );
  }

  function sparkline(cases, { means, prior_sigma }) {
    const [low, high] = [Math.min(...means), Math.max(...means)];
    // At least the prior's σ tall, so that noise looks like noise.
    const [middle, span] = [(low + high) / 2, Math.max(high - low, prior_sigma)];
    const points = means.map((mean, at) => `${(cases[at] - cases[0]) / (cases.at(-1) - cases[0] || 1)},${(middle - mean) / span}`);
    return svg("svg", { viewBox: "0 -0.6 1 1.2", preserveAspectRatio: "none" }, svg("polyline", { class: "spark", points: points.join(" ") }));
  }

  function line(cases, row, it) {
    const key = keyOf(row, it);
    const notes = [it.state, `prior ${estimate(it.prior_mean, it.prior_sigma)}`];
    if (it.inflation) notes.push(`audited σ ${figure(it.sigma * it.inflation)}`);
    if (it.confounded_with !== null) notes.push(`not told apart from a parameter of ${it.confounded_with}`);
    const click = () => {
      chosen.key = key;
      render();
    };
    return html(
      "button",
      { class: key === chosen.key ? "parameter selected" : "parameter", title: notes.join("\n"), click },
      html("span", {}, it.confounded_with !== null && html("b", { class: "badge confounded" }, "≈"), ` ${it.state}`),
      intervals(it),
      sparkline(cases, it),
      html("span", {}, estimate(it.mean, it.sigma)),
    );
  }

  function heading(row) {
    const given = conditions(row.given) || (row.family.gate ? "leak" : "no parents");
    const rest = !row.family.records && html("span", { class: "muted" }, ` · ${row.reference.state} takes the rest`);
    return html("div", { class: "given" }, row.contradicted && html("b", { class: "badge contradicted" }, "≠"), ` ${given}`, rest);
  }

  // The parameter of the node's last alarm, or else the one that has moved most.
  function mostTelling(all, alarms) {
    const alarm = alarms.at(-1);
    const alarmed = alarm && all.find(([row, it]) => row.family.name === alarm.node && it.state === alarm.state && row.given.every(([parent, state]) => alarm.given[parent] === state) && row.given.length === Object.keys(alarm.given).length);
    const own = all.filter(([row]) => !row.family.records);
    return alarmed ?? (own.length ? own : all).reduce((best, it) => (it[1].z > best[1].z ? it : best));
  }

  function render() {
    const { detail, view } = latest;
    const node = view.nodes.find((it) => it.name === detail.name);
    const parts = [detail, detail.recorded].filter(Boolean).map((part) => ({ ...part, rows: part.rows.map((row) => ({ ...row, family: family(view, part.name) })) }));
    const alarms = view.alarms.filter((alarm) => parts.some((part) => part.name === alarm.node));
    const facts = [node.gate ? `${node.gate.toUpperCase()} gate` : "table"];
    if (node.parameters) facts.push(`σ ${figure(node.sigma)}, ${percent(node.prior_ratio)} of the prior's`);
    if (node.frozen) facts.push("frozen");
    else if (node.window && node.window !== view.window) facts.push(`window ${count(node.window)}`);
    byId("node-name").textContent = node.name;
    byId("node-facts").textContent = facts.join(" · ");
    const blank = detail.recorded ? "A blank is informative." : node.blank_state ? `A blank means ${node.blank_state}.` : "";
    byId("node-about").textContent = `${node.description ?? ""} States: ${node.states.join(", ")}. ${blank}`;
    byId("node-worth").textContent = node.worth ? `The prior: ${worth(node.worth)}.` : "";
    byId("node-worth").className = node.worth?.is_wrong ? "warn" : "muted";

    const all = parts.flatMap((part) => part.rows).flatMap((row) => row.parameters.map((it) => [row, it]));
    byId("path").hidden = !all.length;
    if (!all.length) {
      byId("path-title").textContent = "Every parameter of this node is fixed.";
      return replace(byId("rows"), []);
    }
    const [row, it] = all.find((pair) => keyOf(...pair) === chosen.key) ?? mostTelling(all, alarms);
    chosen.key = keyOf(row, it);
    byId("path-title").textContent = probability(row.family, it.state, row.given);
    const edge = (side) => it.means.map((mean, at) => clip(mean + side * 2 * it.sigmas[at]));
    showPath([detail.cases, edge(1), it.means, edge(-1), it.means.map(() => it.prior_mean)], alarms);

    const key = html("span", {}, html("span", { class: "swatch-prior" }, "■ prior "), html("span", { class: "swatch-current" }, "■ now "), html("span", { class: "if-wide" }, "±2σ"));
    replace(byId("rows"), [
      html("div", { class: "columns" }, html("span", {}, "state"), key, html("span", {}, "path"), html("span", {}, "mean ± σ")),
      ...parts.flatMap((part, at) => [
        at > 0 && html("h3", { class: "recorded" }, "How often it is recorded"),
        ...part.rows.flatMap((row) => [heading(row), ...row.parameters.map((it) => line(detail.cases, row, it))]),
        part.rows_left_out > 0 && html("p", { class: "muted" }, `Not shown: ${plural(part.rows_left_out, "row")} that moved less.`),
      ]).filter(Boolean),
    ]);
  }

  panels.push({
    in: "model",
    showNode(detail, view) {
      const isNew = chosen?.model !== view.name || chosen.node !== detail.name;
      if (isNew) chosen = { model: view.name, node: detail.name, key: null };
      latest = { detail, view };
      render();
      const rows = byId("rows");
      if (isNew) rows.scrollTop = (rows.querySelector(".selected")?.offsetTop ?? 0) - rows.clientHeight / 2;
    },
  });
})(Beliefstream);
