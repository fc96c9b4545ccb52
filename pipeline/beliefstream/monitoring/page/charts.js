// Curves over the cases learned, drawn by uPlot, with a line at each drift alarm.
(({ panels, byId, count, figure }) => {
  const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 4 });
  const axis = { stroke: "#5d6b7a", font: "11px sans-serif", grid: { stroke: "#edf0f3", width: 1 }, ticks: { show: false } };

  // Gives a function that takes the columns, and the cases at which to draw a line.
  Beliefstream.chart = (id, height, series, { yAxis, ...options } = {}) => {
    const holder = byId(id);
    let marks = [];
    const drawMarks = ({ ctx, bbox, valToPos }) => {
      ctx.save();
      ctx.strokeStyle = "#c62828";
      ctx.lineWidth = devicePixelRatio;
      ctx.setLineDash([4, 4]);
      ctx.beginPath();
      for (const x of marks.map((cases) => valToPos(cases, "x", true)).filter((x) => x >= bbox.left)) {
        ctx.moveTo(x, bbox.top);
        ctx.lineTo(x, bbox.top + bbox.height);
      }
      ctx.stroke();
      ctx.restore();
    };
    // Without the pointer on it, the legend gives the latest value.
    const valueOf = (format) => (plot, value, column, at) => {
      const shown = at === null ? plot.data[column]?.at(-1) : value;
      return shown === null || shown === undefined ? "–" : format(shown);
    };
    const isSparse = (plot, column) => plot.data[column].filter((value) => value !== null).length < 3;
    const plot = new uPlot(
      {
        width: holder.clientWidth,
        height,
        cursor: { drag: { x: false }, y: false },
        ...options,
        scales: { x: { time: false, range: (_, low, high) => [low, Math.max(high, low + 10)] }, ...options.scales },
        axes: [
          { ...axis, size: 24, values: (_, ticks) => ticks.map(short.format) },
          { ...axis, size: 50, space: 22, ...yAxis, values: (_, ticks) => ticks.map((it) => (it === null ? null : `${+it.toPrecision(4)}`)) },
        ],
        series: [{ label: "cases", value: valueOf(count) }, ...series.map((it) => ({ width: 2, points: { show: isSparse, fill: it.stroke }, value: valueOf(figure), ...it }))],
        hooks: { draw: [drawMarks] },
      },
      [[], ...series.map(() => [])],
      holder,
    );
    new ResizeObserver(() => holder.clientWidth && plot.setSize({ width: holder.clientWidth, height })).observe(holder);
    return (columns, alarms) => {
      marks = alarms.map((alarm) => alarm.case);
      plot.setData(columns);
    };
  };

  const roundNumbers = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1].flatMap((power) => [power, 3 * power]);
  const dashed = { width: 1.5, dash: [5, 4] };
  const sigma = Beliefstream.chart(
    "sigma-chart",
    150,
    [{ label: "mean", stroke: "#1f66b3" }, { label: "max", stroke: "#e08a3c" }, { label: "target", stroke: "#7c8996", ...dashed }],
    {
      scales: { y: { distr: 3, range: (_, low, high) => [low / 1.3, high * 1.3] } },
      yAxis: { splits: (_, axis, low, high) => roundNumbers.filter((it) => it >= low && it <= high), filter: (_, ticks) => ticks },
    },
  );
  const loss = Beliefstream.chart("loss-chart", 150, [{ label: "model", stroke: "#1f66b3" }, { label: "frozen prior", stroke: "#7c8996", ...dashed }]);

  panels.push({
    in: "model",
    show({ curves, alarms, target_sigma }) {
      const positive = (values) => values.map((value) => value || null);
      sigma([curves.cases, positive(curves.sigma_mean), positive(curves.sigma_max), curves.cases.map(() => target_sigma)], alarms);
      // Averages over the first few cases swing so widely that they would flatten the rest.
      const settled = (values) => values.map((value, at) => (curves.cases[at] < Math.min(curves.cases.at(-1) / 10, 200) ? null : value));
      loss([curves.cases, settled(curves.log_loss), settled(curves.prior_log_loss)], alarms);
    },
  });
})(Beliefstream);
