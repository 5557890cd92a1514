// A uPlot chart that fills its row, and a pen to mark it with.
import { clockText, element } from "./text.js";

const AXIS = {
  stroke: "#8b93a0",
  font: "12px system-ui, sans-serif",
  labelFont: "12px system-ui, sans-serif",
  grid: { stroke: "#1b2027", width: 1 },
  ticks: { show: false },
};
const TIME_STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200];

export class Plot {
  // `xRange` and `yRange` give [min, max]. `mark` draws over the lines. Only a `timed` one labels x.
  constructor(parent, wanted) {
    const { name, unit, series, timed, xRange, yRange, ySplits, mark, top, nameTop = 2 } = wanted;
    const row = element("div", timed ? "plot timed" : "plot", element("span", "name", name));
    row.style.setProperty("--name-top", `${nameTop}px`);
    parent.append(row);
    const timeAxis = timed
      ? { label: "Time from the first sample (h:mm:ss)", labelSize: 18, size: 28, gap: 9 }
      : { size: 0 };
    const timeLabels = (_, splits) => splits.map((at) => (timed && at >= 0 ? clockText(at) : ""));
    const leastPx = top + (timed ? 56 : 17); // uPlot fails if no height is left for the lines
    const options = {
      width: 600,
      height: leastPx,
      padding: [top, 26, timed ? 0 : 7, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: xRange }, y: { range: yRange } },
      axes: [
        { ...AXIS, ...timeAxis, space: 90, incrs: TIME_STEPS_S, values: timeLabels },
        { ...AXIS, label: unit, labelSize: 16, size: 44, space: 20, splits: ySplits },
      ],
      series: [{}, ...series.map((each) => ({ points: { show: false }, ...each }))],
      hooks: { draw: [(chart) => mark(new Pen(chart))] },
    };
    this.chart = new uPlot(options, [[], ...series.map(() => [])], row);
    this.observer = new ResizeObserver(() =>
      this.chart.setSize({ width: row.clientWidth, height: Math.max(row.clientHeight, leastPx) }),
    );
    this.observer.observe(row);
    this.row = row;
  }

  draw(data) {
    this.chart.setData(data);
  }

  remove() {
    this.observer.disconnect();
    this.chart.destroy();
    this.row.remove();
  }
}

class Pen {
  constructor(chart) {
    Object.assign(this, { chart, context: chart.ctx, box: chart.bbox, pixel: devicePixelRatio });
  }

  // Over the whole height, or as a strip so many pixels high, and down from the row's top.
  span(fromS, untilS, colour, strip = 0, down = 0) {
    const { left, top, width, height } = this.box;
    const [from, until] = [Math.max(this.x(fromS), left), Math.min(this.x(untilS), left + width)];
    if (!(until > from)) return;
    this.context.fillStyle = colour;
    const [y, tall] = strip ? [down * this.pixel, strip * this.pixel] : [top, height];
    this.context.fillRect(from, y, Math.max(until - from, this.pixel), tall);
  }

  // A small label to the left of the plot, so many pixels down from the row's top.
  margin(text, colour, down) {
    const { context, pixel } = this;
    context.save();
    context.font = `${9 * pixel}px system-ui, sans-serif`;
    Object.assign(context, { fillStyle: colour, textAlign: "right", textBaseline: "middle" });
    context.fillText(text, this.box.left - 5 * pixel, down * pixel);
    context.restore();
  }

  upright(timeS, colour, dash) {
    const { top, height } = this.box;
    if (this.shows(timeS)) this.line(this.x(timeS), top, this.x(timeS), top + height, colour, dash);
  }

  level(value, colour) {
    const y = this.chart.valToPos(value, "y", true);
    this.line(this.box.left, y, this.box.left + this.box.width, y, colour, [5, 4]);
  }

  glyph(timeS, glyph, colour) {
    if (!this.shows(timeS)) return;
    const { context, box } = this;
    context.save();
    context.font = `${13 * this.pixel}px system-ui, sans-serif`;
    Object.assign(context, { fillStyle: colour, textAlign: "center", textBaseline: "bottom" });
    context.fillText(glyph, this.x(timeS), box.top + box.height);
    context.restore();
  }

  line(x0, y0, x1, y1, colour, dash) {
    const { context } = this;
    context.save();
    Object.assign(context, { strokeStyle: colour, lineWidth: 1.3 * this.pixel });
    context.setLineDash(dash.map((length) => length * this.pixel));
    context.beginPath();
    context.moveTo(x0, y0);
    context.lineTo(x1, y1);
    context.stroke();
    context.restore();
  }

  x(timeS) {
    return this.chart.valToPos(timeS, "x", true);
  }

  shows(timeS) {
    return this.chart.scales.x.min <= timeS && timeS <= this.chart.scales.x.max;
  }
}
