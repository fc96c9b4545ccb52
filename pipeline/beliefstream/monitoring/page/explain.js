// Diagnoses a case on the live model. Findings are set by clicking states.
(({ panels, byId, html, replace, percent, estimate, probability }) => {
  const TESTS_SHOWN = 5;
  const findings = new Map();
  let model, nodes;
  let turn = 0; // answers to an earlier turn are dropped

  const note = (text) => html("li", { class: "muted" }, text);
  const item = (name, value) => html("li", {}, html("span", {}, name), html("b", {}, value));
  const signed = (nats) => `${nats > 0 ? "+" : ""}${nats.toFixed(2)} nats`;
  const part = (title, items) => items.length > 0 && html("div", {}, html("h3", {}, title), html("ul", {}, ...items));

  function toggle(node, state) {
    if (findings.get(node) === state) findings.delete(node);
    else findings.set(node, state);
    ask();
  }

  function drawChoices() {
    const chip = (node, state) => html("button", { class: "chip", click: () => toggle(node.name, state) }, state);
    const line = (node) => html("div", { role: "group", "aria-label": node.name }, html("span", {}, node.name), ...node.states.map((state) => chip(node, state)));
    byId("findings").replaceChildren(...nodes.map(line));
    byId("explain-target").replaceChildren(...nodes.map((node) => html("option", { value: node.name }, node.name)));
  }

  function markChoices() {
    nodes.forEach((node, at) => {
      const chips = byId("findings").children[at].querySelectorAll("button");
      node.states.forEach((state, k) => chips[k].setAttribute("aria-pressed", findings.get(node.name) === state));
    });
  }

  function parts(answer) {
    if (answer.contradiction) {
      return [html("p", { class: "bad" }, `This case is impossible. These findings contradict each other: ${answer.contradiction.nodes.join(", ")}.`)];
    }
    const { target, leading_state: leading } = answer;
    const posterior = nodes.find((it) => it.name === target).states.map((state) => item(state, estimate(answer.posterior[state], answer.sigma[state])));
    const weights = answer.weights.map((it) => item(`${it.node} = ${it.finding}`, it.nats === null ? it.kind : signed(it.nats)));
    const causes = answer.gates.map((gate) => {
      const likely = gate.causes.filter((it) => it.probability >= 0.005).map((it) => `${it.cause ?? "the leak"} ${percent(it.probability)}`);
      const doubt = findings.has(gate.node) ? "" : ` (not seen, ${percent(gate.probability)} likely)`;
      return html("li", {}, html("span", {}, html("b", {}, `${gate.node} = ${gate.grade}`), `${doubt}: ${likely.join(", ")}`));
    });
    const shares = answer.contributions.map((it) => item(probability(nodes.find((node) => node.name === it.node), it.state, Object.entries(it.given)), percent(it.share)));
    const tests = answer.next_tests.slice(0, TESTS_SHOWN).map((it) => item(it.cost === null ? it.node : `${it.node} (cost ${it.cost})`, `${it.bits.toFixed(3)} bits`));
    const conflict = [item("Conflict", signed(answer.conflict)), note(answer.conflict > 0 ? "The findings are rarer together than apart." : "The findings fit together.")];
    return [
      part(`Posterior of ${target}`, findings.size > 1 ? [...posterior, ...conflict] : posterior),
      part(`Evidence for ${leading}`, weights),
      part("What to test next", tests),
      part("What caused it", causes),
      part("Where the error bar comes from", shares),
    ].filter(Boolean);
  }

  async function ask() {
    const mine = ++turn;
    markChoices();
    const path = `models/${encodeURIComponent(model)}/explain?${new URLSearchParams({ target: byId("explain-target").value })}`;
    let shown;
    try {
      const reply = await Beliefstream.request(path, { method: "POST", body: JSON.stringify({ evidence: Object.fromEntries(findings) }) });
      const answer = await reply.json();
      if (mine !== turn) return;
      shown = reply.ok ? parts(answer) : [html("p", { class: "bad" }, answer.error)];
    } catch {
      shown = [html("p", { class: "bad" }, "The service does not answer.")];
    }
    if (mine === turn) replace(byId("explanation"), shown);
  }

  byId("explain-target").addEventListener("change", ask);
  byId("explain-clear").addEventListener("click", () => {
    findings.clear();
    ask();
  });

  panels.push({
    show(view) {
      byId("explain").hidden = !Beliefstream.live;
      if (!Beliefstream.live || view.name === model) return;
      // An explanation takes the learner's time, so none is asked for until someone clicks.
      ({ name: model, nodes } = view);
      turn++;
      findings.clear();
      drawChoices();
      markChoices();
      byId("explain-target").value = view.targets[0] ?? nodes[0].name;
      replace(byId("explanation"), [html("p", { class: "muted" }, "Click a state to set a finding, and again to take it back.")]);
    },
  });
})(Beliefstream);
