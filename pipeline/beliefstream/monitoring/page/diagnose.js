// Diagnoses the case in the address on the live model: the targets ranked, what to test next, and why.
(({ panels, place, findings, byId, html, svg, plural, percent, estimate, probability, family, bar, card, muted, verdictOf }) => {
  const STATES_SHOWN = 6;
  const TESTS_SHOWN = 5;
  const WEIGHTS_SHOWN = 10;
  const unfolded = new Set();
  let listed, wanted, marked, asked;
  let isBusy = false;

  const item = (name, value) => html("li", { class: "pair" }, html("span", {}, name), html("b", {}, value));
  const signed = (nats) => `${nats > 0 ? "+" : "−"}${Math.abs(nats).toFixed(2)}`;
  const problem = (text) => html("p", { class: "bad" }, text);

  // The first few, and the rest behind a fold that stays as it was left.
  function folded(key, items, most, noun) {
    if (items.length <= most + 1) return items;
    const toggle = ({ target }) => (target.open ? unfolded.add(key) : unfolded.delete(key));
    const rest = html("details", { toggle }, html("summary", {}, plural(items.length - most, `more ${noun}`)), ...items.slice(most));
    rest.open = unfolded.has(key);
    return [...items.slice(0, most), rest];
  }

  function stateLine({ name, p, sigma, calibrated }) {
    const interval = sigma === null ? null : [p - 2 * sigma, p + 2 * sigma];
    return html(
      "div",
      { class: "state" },
      html("span", {}, name),
      html("div", {}, bar(p, interval, "model"), calibrated !== null && bar(calibrated, null, "calibrated")),
      html("div", {}, html("b", {}, sigma === null ? p.toFixed(3) : estimate(p, sigma)), calibrated !== null && html("div", { class: "swatch calibrated" }, calibrated.toFixed(3))),
    );
  }

  function ranking(view, { targets, explanation }) {
    const block = ({ name, states }) => {
      const scores = view.evaluation.find((it) => it.target === name);
      const { tone, brief } = scores ? verdictOf(scores) : {};
      const isFocus = name === explanation.target;
      const why = !isFocus && html("button", { class: "link controls", "aria-label": `Explain ${name}`, click: () => Beliefstream.go([["explain", name]]) }, "explain");
      const remark = findings.given().has(name) ? muted("given") : scores && html("span", { class: tone || "muted" }, scores.cases ? brief : "never checked against a label");
      const heading = html("div", { class: "heading" }, html("h3", {}, name), remark, why);
      return html("div", { class: isFocus && targets.length > 1 ? "target focus" : "target" }, heading, ...folded(`states of ${name}`, states.map(stateLine), STATES_SHOWN, "state"));
    };
    const isCalibrated = targets.some((it) => it.states[0].calibrated !== null);
    const key = html(
      "p",
      { class: "key" },
      html("span", {}, html("span", { class: "swatch model" }, "■ "), "the network's own ± σ; error bars are ±2σ"),
      isCalibrated && html("span", {}, html("span", { class: "swatch calibrated" }, "■ "), "calibrated on finished cases"),
    );
    return [...targets.map(block), key];
  }

  function nextTests(view, { target, next_tests }) {
    const useful = next_tests.filter((it) => it.bits >= 0.0005 && !view.targets.includes(it.node)).slice(0, TESTS_SHOWN);
    const line = (it) => findings.chooser(family(view, it.node), " ", muted(`${it.bits.toFixed(3)} bits${it.cost === null ? "" : ` · cost ${it.cost}`}`));
    return card("next-tests", "What to test next", `for ${target}`, ...(useful.length ? useful.map(line) : [muted("No other finding would tell much.")]));
  }

  function why({ target, leading_state, weights, conflict }) {
    if (!weights.length) return false;
    const largest = Math.max(...weights.map((it) => Math.abs(it.nats ?? 0)), 1);
    const line = ({ node, finding, nats, kind }) => {
      const reach = kind === "infinite" ? 50 : (50 * (nats ?? 0)) / largest;
      const rect = svg("rect", { class: reach < 0 ? "against" : "for", x: `${50 + Math.min(reach, 0)}%`, width: `${Math.abs(reach)}%`, y: 1, height: 12 });
      const drawn = svg("svg", { class: "bar", "aria-hidden": true }, rect, svg("line", { x1: "50%", x2: "50%", y2: 14 }));
      const value = nats !== null ? signed(nats) : kind === "infinite" ? "decisive" : "not needed";
      return html("div", { class: "weight" }, html("span", {}, `${node} = ${finding}`), drawn, html("b", {}, value));
    };
    const fit = conflict > 0 ? `The findings are rarer together than apart, by ${conflict.toFixed(2)} nats.` : "The findings fit together.";
    const lines = folded("weights", weights.map(line), WEIGHTS_SHOWN, "finding");
    return card("why", `Why ${target} = ${leading_state}`, "against and for, in nats", ...lines, weights.length > 1 && html("p", { class: "muted" }, fit));
  }

  function causes({ gates }) {
    const line = (gate) => {
      const likely = gate.causes.filter((it) => it.probability >= 0.005).map((it) => `${it.cause ?? "the leak"} ${percent(it.probability)}`);
      const doubt = findings.given().has(gate.node) ? "" : ` (not seen, ${percent(gate.probability)} likely)`;
      return html("li", {}, html("b", {}, `${gate.node} = ${gate.grade}`), `${doubt}: ${likely.join(", ")}`);
    };
    return gates.length > 0 && card("causes", "What caused it", "", html("ul", {}, ...gates.map(line)));
  }

  function errorBar(view, { contributions }) {
    const line = (it) => item(probability(family(view, it.node), it.state, Object.entries(it.given)), percent(it.share));
    return contributions.length > 0 && card("shares", "Where the error bar comes from", "", html("ul", {}, ...contributions.map(line)));
  }

  function parts(view, answer) {
    const found = answer.explanation;
    if (found.contradiction) return [[problem(`This case is impossible. These findings contradict each other: ${found.contradiction.nodes.join(", ")}.`)], []];
    return [ranking(view, answer), [nextTests(view, found), why(found), causes(found), errorBar(view, found)].filter(Boolean)];
  }

  // A diagnosis takes the learner's time, so it is asked for only when the case changes, and one at a time.
  async function ask() {
    const { view, path, body, key } = wanted;
    if (isBusy || key === asked) return;
    [isBusy, asked] = [true, key];
    let shown;
    byId("answer").setAttribute("aria-busy", true);
    try {
      const reply = await Beliefstream.request(path, { method: "POST", body, signal: AbortSignal.timeout(60000) });
      const answer = await reply.json();
      if (reply.status >= 500) asked = null; // so that the next refresh tries again
      shown = reply.ok ? parts(view, answer) : [[problem(answer.error)], []];
    } catch (error) {
      console.error(error);
      asked = null;
      shown = [[problem("The service does not answer.")], []];
    }
    isBusy = false;
    if (wanted.key !== key) return ask();
    byId("answer").setAttribute("aria-busy", false);
    byId("ranking").replaceChildren(...shown[0]);
    byId("explanation").replaceChildren(...shown[1]);
  }

  byId("focus").addEventListener("change", ({ target }) => Beliefstream.go([["explain", target.value || null]]));

  panels.push({
    in: "diagnose",
    show(view) {
      const structure = JSON.stringify([view.name, view.targets, view.nodes.map((node) => [node.name, node.states])]);
      if (structure !== listed) {
        findings.list(view);
        const options = view.nodes.map((node) => html("option", { value: node.name }, node.name));
        byId("focus").replaceChildren(html("option", { value: "" }, "Explain top target"), ...options);
        listed = structure;
      }
      const focus = place.has("explain") ? { target: place.get("explain") } : {};
      const path = `models/${encodeURIComponent(view.name)}/view/diagnosis?${new URLSearchParams(focus)}`;
      const body = JSON.stringify({ evidence: Object.fromEntries(findings.given()), partial: true, member: place.get("member") });
      wanted = { view, path, body, key: structure + path + body };
      if (wanted.key !== marked) {
        marked = wanted.key;
        findings.mark();
        byId("focus").value = focus.target ?? "";
      }
      ask();
    },
  });
})(Beliefstream);
