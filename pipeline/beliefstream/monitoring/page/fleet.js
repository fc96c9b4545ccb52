// The members that differ most from their fleet, and where.
(({ panels, byId, html, replace, count, plural, figure, probability, family, bar, muted }) => {
  // Among a few hundred members, chance alone seldom reaches this many σs.
  const UNUSUAL = 3;

  function line(view, member, largest) {
    const { name, node, state, given, difference } = member;
    const parameter = probability(family(view, node), state, Object.entries(given));
    const diagnose = () => Beliefstream.go([["view", "diagnose"], ["member", name]]);
    return html(
      "li",
      { class: difference >= UNUSUAL ? "member unusual" : "member" },
      html("div", {}, html("b", {}, name), " ", muted(plural(member.learned, "case")), " ", !byId("report").textContent.startsWith("{") && html("button", { class: "link", click: diagnose }, "diagnose")),
      html("div", { class: "difference" }, bar(difference / largest, null, "model"), html("b", {}, `${difference.toFixed(1)}σ`)),
      html("div", {}, html("button", { class: "link", click: () => Beliefstream.select(node) }, parameter), " is ", html("b", {}, figure(member.mean)), " ", muted(`against ${figure(member.fleet_mean)} elsewhere`)),
    );
  }

  panels.push({
    show(view) {
      const asked = view.fleet && Beliefstream.place.get("member");
      byId("member").hidden = !view.fleet;
      if (document.activeElement !== byId("member")) byId("member").value = asked || "";
      byId("fleet").hidden = !view.fleet;
      if (!view.fleet) return;
      const { members, worth, standings } = view.fleet;
      const largest = Math.max(UNUSUAL, ...standings.map((it) => it.difference));
      byId("fleet-facts").textContent = `${plural(members, "member")}, each with a prior worth up to ${count(worth)} cases. These differ most. The rest of this page is the pool.`;
      replace(byId("members"), standings.length ? standings.map((it) => line(view, it, largest)) : [html("li", {}, muted("No case has named a member yet."))]);
    },
  });
  byId("member").addEventListener("change", ({ target }) => Beliefstream.go([["member", target.value || null]]));
})(Beliefstream);
