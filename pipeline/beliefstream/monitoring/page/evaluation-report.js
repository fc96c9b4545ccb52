// The report of `evaluate`: one target's cards, and nothing else.
(({ byId, evaluation }) => {
  const { name, figures } = JSON.parse(byId("report").textContent);
  byId("title").textContent = name;
  document.title = `${name} · beliefstream`;
  byId("evaluation").append(...evaluation(figures));
})(Beliefstream);
