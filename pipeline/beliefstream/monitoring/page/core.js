// What all panels share. Names come from users' files, so they reach the document only as text nodes.
const Beliefstream = {
  // A panel belongs to the view named `in`, or to all. At each refresh it may have show(view), and then
  // showNode(detail, view) for the selected node or showTarget(figures, view) for the chosen target.
  panels: [],
  // What the address holds after its #.
  place: new URLSearchParams(location.hash.slice(1)),
  // Set by app.js: the model on show, its selected node, select(name), and go(changes), which changes the address.
  model: null,
  selected: null,
  select: null,
  go: null,

  byId: (id) => document.getElementById(id),

  // A service that has a token answers 401, which brings up the form for it.
  async request(path, options) {
    const token = sessionStorage.getItem("token");
    const reply = await fetch(path, { ...options, headers: token ? { Authorization: `Bearer ${token}` } : {} });
    Beliefstream.byId("sign-in").hidden = reply.status !== 401;
    if (reply.status === 401) throw new Error(token ? "That token is wrong." : "This service needs its token.");
    return reply;
  },

  html(tag, attributes, ...children) {
    return Beliefstream.filled(document.createElement(tag), attributes, children);
  },

  svg(tag, attributes, ...children) {
    return Beliefstream.filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
  },

  filled(element, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === "function") element.addEventListener(name, value);
      else element.setAttribute(name, value);
    }
    element.append(...children.filter((child) => child || child === 0));
    return element;
  },

  // Leaves unchanged children alone, so that a refresh does not take away a text selection or the focus.
  replace(parent, children) {
    if (children.length !== parent.children.length) return parent.replaceChildren(...children);
    children.forEach((it, at) => it.isEqualNode(parent.children[at]) || parent.children[at].replaceWith(it));
  },

  // A bar from 0 to 1, with an error bar if there is an interval.
  bar(value, interval, kind) {
    const { svg } = Beliefstream;
    const at = (share) => `${100 * Math.min(Math.max(share, 0), 1)}%`;
    const [low, high] = (interval ?? []).map(at);
    const lines = interval ? [[low, high, 7, 7], [low, low, 4, 10], [high, high, 4, 10]] : [];
    return svg(
      "svg",
      { class: `bar ${kind}`, "aria-hidden": true },
      svg("rect", { class: "track", width: "100%", y: 1, height: 12 }),
      svg("rect", { class: "filled", width: at(value), y: 1, height: 12 }),
      ...lines.map(([x1, x2, y1, y2]) => svg("line", { x1, x2, y1, y2 })),
    );
  },

  muted: (text) => Beliefstream.html("span", { class: "muted" }, text),

  card(kind, title, about, ...parts) {
    const { html, muted } = Beliefstream;
    return html("section", { class: `card ${kind}` }, html("div", { class: "heading" }, html("h2", {}, title), muted(about)), ...parts);
  },

  count: (value) => value.toLocaleString("en-US"),
  plural: (value, noun) => `${Beliefstream.count(value)} ${noun}${value === 1 ? "" : "s"}`,
  percent: (share) => `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`,
  figure: (value) => (value === null ? "–" : value > 0 && value < 0.001 ? value.toExponential(0) : value.toFixed(3)),
  estimate: (mean, sigma) => `${Beliefstream.figure(mean)} ± ${Beliefstream.figure(sigma)}`,
  conditions: (pairs) => pairs.map(([parent, state]) => `${parent} = ${state}`).join(", "),

  // A recorder is no node of the graph: it is shown as part of the node that it `records`.
  family: (view, name) => view.nodes.find((it) => it.name === name) ?? view.recorders.find((it) => it.name === name),
  worth({ stated, worth }) {
    const { count, plural } = Beliefstream;
    return `stated ${plural(+stated.toPrecision(3), "case")}, worth about ${count(+worth.toPrecision(worth < 10 ? 1 : 2))}`;
  },

  probability(node, state, pairs) {
    const given = Beliefstream.conditions(pairs) || (node.gate ? "leak" : "");
    return `P(${node.records ? `${node.records} is ${state}` : `${node.name} = ${state}`}${given && ` | ${given}`})`;
  },
};
