// The case that is being diagnosed, which lives in the address, and the list in which to search for its findings.
(({ place, byId, html, replace, plural, muted }) => {
  const PREFIX = "is.";
  const MOST_CHIPS = 6;
  let lines = [];

  const given = () => new Map([...place].filter(([key]) => key.startsWith(PREFIX)).map(([key, state]) => [key.slice(PREFIX.length), state]));
  const set = (pairs) => Beliefstream.go(pairs.map(([name, state]) => [PREFIX + name, state]));
  // Without case, accents or underscores.
  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").replaceAll("_", " ").toLowerCase();

  // A node's name, and the means to set its finding.
  function chooser(node, ...remarks) {
    const title = (state, at) => node.titles?.[at] || state;
    const chip = (state, at) =>
      html("button", { class: "chip", value: state, click: () => set([[node.name, given().get(node.name) === state ? null : state]]) }, title(state, at));
    const menu = () =>
      html(
        "select",
        { "aria-label": node.name, change: ({ target }) => set([[node.name, target.value || null]]) },
        html("option", { value: "" }, "not yet asked"),
        ...node.states.map((state, at) => html("option", { value: state }, title(state, at))),
      );
    return html(
      "div",
      { class: "finding", role: "group", "aria-label": node.name },
      html("div", { class: "name" }, html("span", {}, node.name), ...remarks, node.description && html("small", { title: node.description }, node.description)),
      html("div", { class: "states" }, ...(node.states.length > MOST_CHIPS ? [menu()] : node.states.map(chip))),
    );
  }

  function search() {
    const words = plain(byId("search").value).split(/\s+/);
    for (const { element, text } of lines) element.hidden = !words.every((word) => text.includes(word));
    byId("no-match").hidden = lines.some(({ element }) => !element.hidden);
  }

  // The targets come last, since they are seldom findings.
  function list({ nodes, targets }) {
    const { compare } = new Intl.Collator(undefined, { numeric: true });
    lines = nodes
      .filter((node) => node.observable)
      .sort((one, other) => targets.includes(one.name) - targets.includes(other.name) || compare(one.name, other.name))
      .map((node) => ({ node, element: chooser(node), text: plain([node.name, node.description, ...node.states, ...(node.titles ?? [])].join(" ")) }));
    byId("findings").replaceChildren(...lines.map((it) => it.element));
    byId("search").placeholder = `Search ${plural(lines.length, "finding")}`;
    byId("search").value = "";
    search();
  }

  function mark() {
    const findings = given();
    for (const { node, element } of lines) {
      for (const chip of element.querySelectorAll(".chip")) chip.setAttribute("aria-pressed", chip.value === findings.get(node.name));
      for (const menu of element.querySelectorAll("select")) menu.value = findings.get(node.name) ?? "";
    }
    const tag = ([name, state]) => html("button", { class: "chip", title: "Take it back", click: () => set([[name, null]]) }, `${name} = ${state} ×`);
    replace(byId("given"), findings.size ? [...findings].map(tag) : [muted("None yet. Choose a state to add a finding.")]);
    byId("clear-findings").disabled = !findings.size;
  }

  byId("search").addEventListener("input", () => {
    search();
    byId("findings").scrollTop = 0;
  });
  byId("search").addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    byId("findings").querySelector(".finding:not([hidden]) :is(button, select)")?.focus();
  });
  byId("clear-findings").addEventListener("click", () => set([...given().keys()].map((name) => [name, null])));

  Beliefstream.findings = { given, chooser, list, mark };
})(Beliefstream);
