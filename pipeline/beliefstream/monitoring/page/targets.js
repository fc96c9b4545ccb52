// The evaluation's view: a button for each target, and the chosen one's figures.
(({ panels, byId, html, replace, card, evaluation, verdictOf }) => {
  function button(it, chosen) {
    const { tone, brief } = verdictOf(it);
    const click = () => Beliefstream.go([["target", it.target]]);
    return html("button", { "aria-pressed": it.target === chosen, click }, html("b", {}, it.target), html("span", { class: tone || "muted" }, brief));
  }

  panels.push({
    in: "evaluation",
    showTarget(figures, view) {
      byId("targets").hidden = view.evaluation.length < 2;
      replace(byId("targets"), view.evaluation.map((it) => button(it, figures.target)));
      const matrix = () => byId("evaluation").querySelector(".scrolls");
      const scrolled = matrix()?.scrollLeft ?? 0;
      const none = card("verdict", "Not measured", "No target is scored. Name the nodes to diagnose under `targets` in the network file.");
      replace(byId("evaluation"), figures ? evaluation(figures) : [none]);
      matrix()?.scrollTo(scrolled, 0);
    },
  });
})(Beliefstream);
