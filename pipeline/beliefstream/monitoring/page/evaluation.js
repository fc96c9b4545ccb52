// Draws how well one target is diagnosed: Beliefstream.evaluation(figures) gives the cards.
(({ html, svg, count, plural, percent, figure, bar, muted, card, verdictOf }) => {
  const FORECASTERS = { model: "model", calibrated: "calibrated", prior: "frozen prior", base_rate: "base rate" };
  const share = (value) => (value === null ? "–" : `${(100 * value).toFixed(1)}%`);
  const MEASURES = {
    accuracy: { title: "Accuracy", about: "higher is better", format: share, top: 1 },
    top3: { title: "Among the top 3", about: "higher is better", format: share, top: 1 },
    log_loss: { title: "Log loss", about: "in nats; lower is better", format: figure },
    brier: { title: "Brier score", about: "lower is better", format: figure },
    calibration_error: { title: "Calibration error", about: "lower is better", format: figure },
    auc: { title: "AUC", about: "mean over the states; 0.5 is chance", format: figure, top: 1 },
  };
  const NAMED_COLUMNS = 6;

  const of = (figures, forecaster) => (forecaster === "model" ? figures : figures[forecaster]);
  const range = (interval, format) => (interval ? interval.map(format).join(" to ") : "");

  function verdict(figures) {
    const { tone, title, text } = verdictOf(figures);
    const { recent, cases, labelled, unlabelled, rejected } = figures;
    const facts = [`${plural(cases, "case")} scored, each without its label`];
    if (labelled > cases) facts.push(`${count(labelled)} brought a label`);
    if (unlabelled) facts.push(`${count(unlabelled)} had no label`);
    if (rejected) facts.push(`${count(rejected)} rejected`);
    const lately = `In the last ${count(recent.cases)}: ${percent(recent.accuracy)} right, the prior ${percent(recent.prior.accuracy)}, the base rate ${percent(recent.base_rate.accuracy)}.`;
    return html(
      "section",
      { class: `card verdict ${tone}` },
      html("h2", {}, `${figures.target}: `, html("span", { class: tone }, title)),
      html("p", {}, text),
      cases > 0 && html("p", { class: "muted" }, `${facts.join(" · ")}. ${recent.cases < cases ? lately : ""}`),
    );
  }

  function measure(figures, key) {
    const { title, about, format, top } = MEASURES[key];
    const known = Object.keys(FORECASTERS).map((name) => [name, of(figures, name)[key], of(figures, name).intervals[key]]).filter(([, value]) => value !== null);
    const scale = top ?? (Math.max(...known.map(([, value, interval]) => interval?.[1] ?? value)) || 1);
    const line = ([name, value, interval]) =>
      html("tr", {}, html("th", {}, FORECASTERS[name]), html("td", {}, bar(value / scale, interval?.map((it) => it / scale), name)), html("td", {}, format(value)), html("td", { class: "muted" }, range(interval, format)));
    return known.length > 0 && html("div", { class: "measure", "data-measure": key }, html("h3", {}, `${title} `, muted(about)), html("table", {}, ...known.map(line)));
  }

  function reliability(figures) {
    const [x, y] = [(value) => 44 + 280 * value, (value) => 290 - 280 * value];
    const most = Math.max(...["model", "calibrated"].flatMap((name) => of(figures, name).reliability.map((bin) => bin.cases)));
    const grid = [0, 0.2, 0.4, 0.6, 0.8, 1].flatMap((at) => [
      svg("path", { class: "grid", d: `M${x(0)},${y(at)}H${x(1)}M${x(at)},${y(0)}V${y(1)}` }),
      svg("text", { x: x(at), y: y(0) + 15, "text-anchor": "middle" }, percent(at)),
      svg("text", { x: x(0) - 4, y: y(at) + 4, "text-anchor": "end" }, percent(at)),
    ]);
    const curve = (name) => {
      const bins = of(figures, name).reliability;
      const marks = bins.flatMap(({ cases, confidence, accuracy, interval }) => [
        svg("line", { x1: x(confidence), x2: x(confidence), y1: y(interval[0]), y2: y(interval[1]) }),
        svg("circle", { cx: x(confidence), cy: y(accuracy), r: 2 + 6 * Math.sqrt(cases / most) }, svg("title", {}, `${plural(cases, "case")}: ${percent(confidence)} sure, ${percent(accuracy)} right`)),
      ]);
      return svg("g", { class: `curve ${name}` }, svg("polyline", { points: bins.map((it) => `${x(it.confidence)},${y(it.accuracy)}`).join(" ") }), ...marks);
    };
    const plot = svg(
      "svg",
      { viewBox: "0 0 344 324", role: "img", "aria-label": "Reliability diagram" },
      ...grid,
      svg("path", { class: "ideal", d: `M${x(0)},${y(0)}L${x(1)},${y(1)}` }),
      svg("text", { x: x(0.5), y: 321, "text-anchor": "middle" }, "how sure"),
      svg("text", { transform: `translate(9,${y(0.5)}) rotate(-90)`, "text-anchor": "middle" }, "how often right"),
      svg("text", { x: x(0.98), y: y(0.03), "text-anchor": "end" }, "too sure"),
      svg("text", { x: x(0.02), y: y(0.94) }, "too modest"),
      curve("model"),
      curve("calibrated"),
    );
    const key = (name, words) => html("p", {}, html("b", { class: `swatch ${name}` }, `● ${words}`), ` ${percent(of(figures, name).confidence)} sure, ${percent(of(figures, name).accuracy)} right`);
    const young = html("p", { class: "muted" }, `Until a target has had ${figures.fewest_labels} labels, the two are the same.`);
    return card("reliability", "Is it as sure as it is right?", "Larger dots hold more cases.", plot, key("model", "The network's own:"), key("calibrated", "Calibrated:"), young);
  }

  // Columns go by number unless they are few, so that a name is only ever written across, and in full.
  function confusion({ confusion: { states, others, counts }, mistakes }) {
    const names = others ? [...states, plural(others, "other state")] : states;
    const isNumbered = names.length > NAMED_COLUMNS || names.some((name) => name.length > 16);
    const line = (cells, row) => {
      const total = cells.reduce((sum, it) => sum + it, 0);
      const cell = (cases, column) => {
        if (!cases) return html("td", { class: row === column ? "diagonal" : "" });
        const kind = row !== column ? "wrong" : row < states.length ? "right" : "mixed";
        const title = `${names[row]} diagnosed as ${names[column]}: ${plural(cases, "case")}, ${percent(cases / total)}`;
        const element = html("td", { class: `${kind}${cases / total > 0.6 ? " dark" : ""}`, title }, count(Math.round(10 * cases) / 10));
        element.style.setProperty("--share", 0.06 + 0.94 * (cases / total));
        return element;
      };
      return html("tr", {}, html("th", { scope: "row" }, html("div", {}, html("span", {}, names[row]), isNumbered && muted(row + 1))), ...cells.map(cell));
    };
    const head = html("tr", {}, html("th", { scope: "row" }), ...names.map((name, at) => html("th", { scope: "col", title: name }, isNumbered ? at + 1 : name)));
    const mistake = (it) => html("li", {}, html("b", {}, it.label), " taken for ", html("b", {}, it.diagnosis), html("div", { class: "muted" }, plural(it.cases, "case")));
    return card(
      `confusion${names.length > 10 ? " wide" : ""}`,
      "Confusion",
      "A line for each label, a column for each diagnosis. Shaded by the share of the line.",
      html(
        "div",
        { class: "beside" },
        html("div", { class: "scrolls", tabindex: 0 }, html("table", { class: isNumbered ? "numbered" : "" }, head, ...counts.map(line))),
        mistakes.length > 0 && names.length > 4 && html("div", { class: "mistakes" }, html("h3", {}, "Commonest mistakes"), html("ul", {}, ...mistakes.map(mistake))),
      ),
    );
  }

  function byState({ states }) {
    const columns = [["sensitivity", "Sensitivity", percent], ["specificity", "Specificity", percent], ["auc", "AUC", (value) => value.toFixed(2)]];
    const cell = (state, [key, , format]) =>
      html("td", { title: range(state.intervals[key], format) }, state[key] === null ? "–" : html("div", {}, html("span", {}, format(state[key])), bar(state[key], state.intervals[key], "model")));
    const line = (state) => html("tr", {}, html("th", { scope: "row" }, state.name), html("td", {}, count(state.cases)), ...columns.map((it) => cell(state, it)));
    const head = html("tr", {}, ...["State", "Cases", ...columns.map(([, title]) => title)].map((title) => html("th", { scope: "col" }, title)));
    const table = html("table", {}, head, ...states.toSorted((one, other) => other.cases - one.cases).map(line));
    return card(`by-state${states.length > 10 ? " wide" : ""}`, "By state", "each against the rest, with 95% intervals", table);
  }

  Beliefstream.evaluation = (figures) => {
    if (!figures.cases) return [verdict(figures)];
    const keys = Object.keys(MEASURES).filter((key) => key !== "top3" || figures.states.length > 3);
    const measures = html("div", { class: "measures" }, ...keys.map((key) => measure(figures, key)));
    return [verdict(figures), card("figures", "Figures", "over all scored cases, with 95% intervals", measures), reliability(figures), confusion(figures), byState(figures)];
  };
})(Beliefstream);
