// Gets the data, from the service or from the report itself, and hands it to the panels.
(({ panels, place, byId, html }) => {
  const REFRESH_MS = 2000;
  const report = JSON.parse(byId("report").textContent);
  const VIEWS = report ? ["model", "evaluation"] : ["model", "evaluation", "diagnose"];
  let view, timer;
  let turn = 0; // answers to an earlier turn are dropped

  async function ask(path) {
    const reply = await Beliefstream.request(path, { signal: AbortSignal.timeout(30000) });
    const body = await reply.json();
    if (!reply.ok) throw new Error(body.error);
    return body;
  }

  const askView = (query) => ask(`models/${encodeURIComponent(Beliefstream.model)}/view?${new URLSearchParams(query)}`);
  const source = report
    ? {
        models: () => [report.view.name],
        view: () => report.view,
        node: (name) => report.nodes.find((it) => it.name === name),
        target: (name) => report.targets.find((it) => it.target === name),
      }
    : { models: () => ask("view/models"), view: () => askView({}), node: (node) => askView({ node }), target: (target) => askView({ target }) };

  const current = () => (VIEWS.includes(place.get("view")) ? place.get("view") : VIEWS[0]);

  function changed(changes) {
    const next = new URLSearchParams(place);
    for (const [key, value] of changes) {
      if (value === null) next.delete(key);
      else next.set(key, value);
    }
    return `#${next}`;
  }

  function showCurrent() {
    for (const link of document.querySelectorAll("nav a")) {
      const name = link.dataset.view;
      link.hidden = !VIEWS.includes(name);
      link.href = changed([["view", name]]);
      link.setAttribute("aria-current", name === current() ? "page" : "false");
      byId(`${name}-view`).hidden = name !== current();
    }
    document.body.dataset.view = current();
  }

  function tell(tone, ...parts) {
    byId("connection").replaceChildren(...parts);
    byId("connection").className = tone;
    document.body.classList.toggle("stale", tone === "bad");
  }

  async function listModels() {
    const names = await source.models();
    Beliefstream.model = names.includes(place.get("model")) ? place.get("model") : names[0];
    byId("models").replaceChildren(...names.map((name) => html("option", { value: name }, name)));
    byId("models").value = Beliefstream.model;
    byId("models").hidden = names.length === 1;
    byId("title").hidden = names.length > 1;
  }

  function firstChoice({ nodes, recorders }) {
    const drifting = [...nodes, ...recorders].find((node) => node.drifting);
    return drifting?.records ?? (drifting ?? nodes.reduce((best, node) => (node.distance > best.distance ? node : best))).name;
  }

  // Gives the step that hands the current view's detail to a panel.
  async function fetchDetail() {
    if (current() === "model") {
      const detail = await source.node(Beliefstream.selected);
      return (panel) => panel.showNode?.(detail, view);
    }
    if (current() !== "evaluation") return () => {};
    const chosen = view.evaluation.find((it) => it.target === place.get("target")) ?? view.evaluation.find((it) => it.cases) ?? view.evaluation[0];
    const figures = chosen && (await source.target(chosen.target));
    return (panel) => panel.showTarget?.(figures, view);
  }

  function snapshotAge() {
    if (!view.snapshot_time) return "no snapshot yet";
    const seconds = Math.max(view.time - view.snapshot_time, 0);
    return `snapshot ${seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`} ago`;
  }

  async function refresh() {
    const mine = ++turn;
    clearTimeout(timer);
    showCurrent();
    try {
      if (Beliefstream.model === null) await listModels();
      const fresh = await source.view();
      if (mine !== turn) return;
      view = fresh;
      const isNode = (name) => view.nodes.some((node) => node.name === name);
      Beliefstream.selected = [place.get("node"), Beliefstream.selected].find(isNode) ?? firstChoice(view);
      byId("title").textContent = view.name;
      document.title = `${view.name} · beliefstream`;
      const shown = panels.filter((panel) => (panel.in ?? current()) === current());
      for (const panel of shown) panel.show?.(view);
      const showDetail = await fetchDetail();
      if (mine !== turn) return;
      shown.forEach(showDetail);
      if (report) tell("muted", "report of a replay");
      else tell("good", "● live", html("span", { class: "if-wide" }, ` · ${snapshotAge()}`));
    } catch (error) {
      if (mine !== turn) return;
      const isSilence = ["TypeError", "TimeoutError"].includes(error.name);
      if (isSilence) console.error(error);
      tell("bad", isSilence ? "The service does not answer. Trying again." : error.message);
    }
    if (!report) timer = setTimeout(() => (document.hidden ? document.addEventListener("visibilitychange", refresh, { once: true }) : refresh()), REFRESH_MS);
  }

  function readAddress() {
    for (const key of [...place.keys()]) place.delete(key);
    for (const [key, value] of new URLSearchParams(location.hash.slice(1))) place.set(key, value);
    if (place.has("model") && place.get("model") !== Beliefstream.model) Object.assign(Beliefstream, { model: null, selected: null });
  }

  // `changes` are pairs of a key and its value, or null to take it out.
  Beliefstream.go = (changes) => {
    history.replaceState(null, "", changed([["model", Beliefstream.model], ...changes]));
    readAddress();
    return refresh();
  };
  Beliefstream.select = async (name) => {
    await Beliefstream.go([["view", null], ["node", Beliefstream.family(view, name).records ?? name]]);
    byId("node").scrollIntoView({ block: "nearest" });
  };
  addEventListener("hashchange", () => {
    readAddress();
    refresh();
  });
  byId("models").addEventListener("change", (event) => {
    const ofOldModel = [...place.keys()].filter((key) => key !== "view").map((key) => [key, null]);
    Beliefstream.go([...ofOldModel, ["model", event.target.value]]);
  });
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", byId("token").value.trim());
    byId("token").value = "";
    refresh();
  });
  refresh();
})(Beliefstream);
